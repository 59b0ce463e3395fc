//! What a poll tells the transmitter about the SETs of the answer before it.

use rescind_ingest::Fate;
use rescind_schemas::Claims;
use serde_json::{Value, json};

/// What became of the SETs of the last answer, each by its `jti`.
#[derive(Default)]
pub(crate) struct Receipt {
    acknowledged: Vec<String>,
    refused: Claims,
}

impl Receipt {
    /// Says whether the transmitter will hear of it. If not, it delivers the SET again.
    pub fn enter(&mut self, jti: &str, fate: &Fate) -> bool {
        match fate {
            Fate::Accepted => self.acknowledged.push(jti.into()),
            Fate::Refused(problem) => {
                let error = json!({"err": problem.code(), "description": problem.to_string()});
                self.refused.insert(jti.into(), error);
            }
            Fate::Unkept(_) | Fate::Failed(_) => return false,
        }
        true
    }

    /// For a transmitter that has refused this receipt. Errors become acknowledgements, which is as
    /// safe, and without any error it is dropped. A redelivery does no harm.
    pub fn simplify(&mut self) {
        if self.refused.is_empty() {
            self.acknowledged.clear();
        }
        let refused = std::mem::take(&mut self.refused);
        self.acknowledged
            .extend(refused.into_iter().map(|(jti, _)| jti));
    }

    pub fn is_empty(&self) -> bool {
        self.acknowledged.is_empty() && self.refused.is_empty()
    }

    pub fn acknowledges(&self, jti: &str) -> bool {
        self.acknowledged.iter().any(|known| known == jti)
    }

    pub fn refuses(&self, jti: &str) -> bool {
        self.refused.contains_key(jti)
    }

    /// The body of a poll that carries this receipt.
    pub fn request(&self, max_events: usize, at_once: bool) -> Value {
        let mut request = json!({"maxEvents": max_events, "returnImmediately": at_once});
        if !self.acknowledged.is_empty() {
            request["ack"] = json!(self.acknowledged);
        }
        if !self.refused.is_empty() {
            request["setErrs"] = json!(self.refused);
        }
        request
    }
}
