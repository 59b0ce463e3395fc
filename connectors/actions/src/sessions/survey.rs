//! Whether an application's Redis looks as its action's templates say.
//!
//! With a wrong `user_index`, every user seems to have no session, and no delivery ever fails. Only
//! a look at the keys shows that.

use redis::cmd;
use rescind_schemas::Finding;

use super::{config::Layout, member::session_keys, store::Store};
use crate::{Fault, template::Template};

const MAX_PAGES: usize = 50;
const PAGE: usize = 2000;
/// So many indexes are looked into.
const SAMPLES: usize = 20;

pub(super) async fn survey(store: &Store, layout: &Layout, is_a_cluster: bool) -> Vec<Finding> {
    // A search would see only one of its nodes.
    if is_a_cluster {
        return vec![not_compared("it is a cluster")];
    }
    let indexes = [
        ("user_index", Some(&layout.user_index)),
        ("session_index", layout.session_index.as_ref()),
    ];
    let mut findings = Vec::new();
    for (setting, template) in indexes {
        let Some(template) = template else { continue };
        match compare(store, setting, template, &layout.session_key).await {
            Ok(finding) => findings.extend(finding),
            // Deliveries need no SCAN, so a user that may not is no fault.
            Err(fault) => return vec![not_compared(&fault.to_string())],
        }
    }
    findings
}

/// `setting` is the key whose value `index` is.
async fn compare(
    store: &Store,
    setting: &str,
    index: &Template,
    session_key: &Template,
) -> Result<Option<Finding>, Fault> {
    let Some(indexes) = some_keys_like(store, index).await? else {
        return Ok(Some(not_compared("it has too many other keys")));
    };
    if indexes.is_empty() {
        return Ok(Some(Finding::warning(
            format!("no key in its Redis looks like {setting}, so it would end no session"),
            format!("unless nobody is logged in, check {setting}, and the database in its url"),
        )));
    }
    for key in indexes.iter().take(SAMPLES) {
        let Ok(Some(index)) = store.index(key).await else {
            continue;
        };
        let members = index.members.iter().take(SAMPLES);
        let keys = members.flat_map(|member| session_keys(member, session_key));
        if store.count("EXISTS", &Vec::from_iter(keys)).await? > 0 {
            return Ok(None);
        }
    }
    Ok(Some(Finding::warning(
        format!("the keys that look like {setting} list no session that session_key finds"),
        "unless those sessions have all expired, check both",
    )))
}

fn not_compared(why: &str) -> Finding {
    Finding::warning(
        format!("its Redis is not compared with its templates: {why}"),
        "log a test user in, revoke her, and see that she is logged out",
    )
}

/// `None` if the search ends early without any.
async fn some_keys_like(store: &Store, template: &Template) -> Result<Option<Vec<String>>, Fault> {
    let pattern = format!("{}*{}", literal(template.start()), literal(template.end()));
    let mut found = Vec::new();
    let mut cursor = 0;
    for _ in 0..MAX_PAGES {
        let mut scan = cmd("SCAN");
        scan.arg(cursor)
            .arg("MATCH")
            .arg(&pattern)
            .arg("COUNT")
            .arg(PAGE);
        let (next, keys): (u64, Vec<String>) = store.ask(scan).await?;
        found.extend(keys);
        if next == 0 || found.len() >= SAMPLES {
            return Ok(Some(found));
        }
        cursor = next;
    }
    Ok((!found.is_empty()).then_some(found))
}

/// As a pattern that matches only this text.
fn literal(text: &str) -> String {
    let mut pattern = String::new();
    for character in text.chars() {
        if r"\*?[]".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}
