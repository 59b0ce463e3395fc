//! The evidence that a consumer would get an entry if one came.

use std::{error::Error as StdError, time::Duration};

use rescind_schemas::Finding;

use crate::{Error, Sign, Vitals};

/// How often it is looked for. It is also the time that a reader gets to fail before the first look.
pub(crate) const INTERVAL: Duration = Duration::from_secs(2);
/// A consumer may be busy for a while with one batch, or with a rebalance.
pub(crate) const GOOD_FOR: Duration = Duration::from_secs(30);

pub(crate) const CONSUMES: Sign = Sign {
    name: "consumes",
    silence: "it is not reading the journal",
    remedy: "read the log of the process that runs it",
};

/// `trouble` is with its group or its topics. One that waits for its share shows nothing either way.
pub(crate) fn record(vitals: &Vitals, trouble: Option<Error>, has_its_share: bool) {
    match trouble {
        Some(error) => vitals.report(CONSUMES.name, finding(&error)),
        None if has_its_share => vitals.confirm(CONSUMES, GOOD_FOR),
        None => {}
    }
}

/// Why a consumer had to pause. It may be the journal, or what the consumer writes to.
pub(crate) fn finding(failure: &(dyn StdError + 'static)) -> Finding {
    let remedy = match failure.downcast_ref::<Error>() {
        Some(error) => error.remedy(),
        None => {
            "check that the server which it writes to is up, has memory left, and grants it its rights"
        }
    };
    Finding::fault(failure.to_string(), remedy)
}
