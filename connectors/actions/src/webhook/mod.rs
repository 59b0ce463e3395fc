//! A call to an application's own API.

mod config;
mod request;

use async_trait::async_trait;
use rescind_schemas::{Digest, Notice, setup::Mistakes};
use rescind_trust::Outbound;

pub use self::config::WebhookConfig;
use self::request::{Request, Values};
use crate::{Destination, Endpoint, Fault, Skip, notices::scope_of};

/// An application's API, as a destination.
pub struct Webhook {
    endpoint: Endpoint,
    request: Request,
}

#[derive(Debug, thiserror::Error)]
#[error("an identifier cannot stand in the URL's path")]
struct UnfitIdentifier;

impl Webhook {
    /// Demands its `url`, and does no I/O.
    pub fn open(config: &WebhookConfig, outbound: &Outbound) -> Result<Self, Mistakes> {
        let request = config.request(outbound)?;
        let mut endpoint = Endpoint::new(config.authorization.as_ref(), outbound)?;
        endpoint.accepted.clone_from(&config.accept);
        Ok(Self { endpoint, request })
    }

    /// A subject may have several identifiers of a kind, and gets a call for each.
    fn aliases(&self, notice: &Notice) -> usize {
        let needed = self.request.needs.iter();
        let of_the_scope = needed.filter(|kind| scope_of(**kind) == notice.scope);
        of_the_scope
            .map(|kind| notice.ids(*kind).len())
            .max()
            .unwrap_or(1)
    }
}

#[async_trait]
impl Destination for Webhook {
    fn skips(&self, notice: &Notice) -> Option<Skip> {
        if notice.scope != self.request.scope || !notice.whole {
            return Some(Skip::NotMeant(
                "the event has another scope than the webhook",
            ));
        }
        if self
            .request
            .needs
            .iter()
            .any(|kind| notice.ids(*kind).is_empty())
        {
            return Some(Skip::Unable(
                "the subject lacks an identifier that the templates need",
            ));
        }
        None
    }

    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<(), Fault> {
        let mut result = Ok(());
        for alias in 0..self.aliases(notice) {
            let idempotency_key = match alias {
                0 => id,
                _ => Digest::of(&[&id.hex(), &alias.to_be_bytes()]),
            };
            let called = match self.request.render(&Values {
                notice,
                alias,
                idempotency_key,
            }) {
                Some(call) => self.endpoint.call(call).await,
                None => Err(Fault::lasting(UnfitIdentifier)),
            };
            match called {
                Ok(()) => {}
                // The application may know the subject under the next identifier.
                Err(fault) if fault.is_lasting() => result = Err(fault),
                Err(fault) => return Err(fault),
            }
        }
        result
    }
}
