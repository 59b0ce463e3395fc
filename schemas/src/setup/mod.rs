//! What every part of Rescind says about its own set-up: the [`Mistakes`] in its configuration,
//! and the [`Check`]s that it contributes to `rescind doctor`.

mod finding;
mod mistake;
mod words;

pub use finding::{Check, Finding};
pub use mistake::{Mistake, MistakeKind, Mistakes, required};
pub use words::{count, roughly};
