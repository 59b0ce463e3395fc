//! From flags or a file to orders. Nothing is sent unless the server would take every one of them.

use anyhow::bail;
use rescind_ingest::orders::{
    Action, Draft, Receipt,
    file::{Item, Subject},
};
use rescind_schemas::{Kind, setup::count};

use super::{
    api::Api,
    args::{Args, Intent},
    targets::Named,
};
use crate::commands::output::safe;

const MAX_LISTED_PROBLEMS: usize = 50;

/// Each list has one item for each order.
pub struct Plan {
    pub drafts: Vec<Draft>,
    /// Where a file has it.
    pub lines: Vec<Option<usize>>,
    /// What the server says of it before it is sent.
    pub previews: Vec<Receipt>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Problem {
    line: Option<usize>,
    why: String,
}

impl Plan {
    pub async fn new(api: &Api<'_>, args: &Args, intent: Intent<'_>) -> anyhow::Result<Self> {
        let undos = match intent {
            Intent::Release { undos } => undos,
            Intent::Revoke(_) => &[],
        };
        let mut drafts = Vec::new();
        let mut lines = Vec::new();
        let mut problems = Vec::new();
        for Named { line, item } in args.targets.read(undos)? {
            let item = item.map_err(anyhow::Error::from);
            match item.and_then(|item| args.draft(item, intent)) {
                Ok(draft) => {
                    drafts.push(draft);
                    lines.push(line);
                }
                Err(error) => problems.push(Problem {
                    line,
                    why: error.to_string(),
                }),
            }
        }
        let checked = api.check(&drafts).await?;
        for order in checked.refused {
            problems.push(Problem {
                line: lines[order.index],
                why: order.description,
            });
        }
        refuse_if_any(problems)?;
        Ok(Self {
            drafts,
            lines,
            previews: checked.previews,
        })
    }
}

impl Args {
    fn draft(&self, item: Item, intent: Intent<'_>) -> anyhow::Result<Draft> {
        let mut draft = Draft {
            action: Action::Release,
            reason: item.reason.unwrap_or_else(|| self.reason.clone()),
            operator: self.operator.clone(),
            kind: None,
            id: None,
            exact: self.exact,
            issuer: item.issuer.or_else(|| self.targets.issuer.clone()),
            reaction: None,
            message: None,
        };
        match (item.subject, intent) {
            (Subject::Message(_), Intent::Revoke(_)) => bail!("an undo is for `rescind release`"),
            (Subject::Message(message), _) => {
                draft.action = Action::Undo;
                draft.message = Some(message);
            }
            (Subject::Identifier { kind, id }, _) => {
                draft.kind = Some(kind);
                draft.id = (kind != Kind::Issuer).then_some(id);
            }
        }
        if let Intent::Revoke(reaction) = intent {
            draft.action = Action::Revoke;
            draft.reaction = Some(reaction);
        }
        Ok(draft)
    }
}

fn refuse_if_any(mut problems: Vec<Problem>) -> anyhow::Result<()> {
    problems.sort();
    let Some(first) = problems.first() else {
        return Ok(());
    };
    if first.line.is_none() {
        bail!("{}", safe(&first.why));
    }
    let mut listed = String::new();
    for Problem { line, why } in problems.iter().take(MAX_LISTED_PROBLEMS) {
        listed += &format!("\n  line {}: {}", line.unwrap_or(0), safe(why));
    }
    bail!(
        "nothing is sent, since the file has {}{listed}",
        count(problems.len(), "bad line")
    )
}
