//! The one parser of identifiers that people and their tools write: in flags, files, orders and signals.
//!
//! An identifier that is stored with a stray character matches nobody, and its order still reports
//! success. So what is certain is cleaned, what cannot be anybody's is refused, and what is doubtful
//! is stored with a warning. No flaw or warning quotes the text, which may be a token.

mod address;
mod characters;
mod damage;
mod id;
mod parsed;
mod parser;
mod phone;
mod subject;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    characters::{narrowed, trimmed, unquoted},
    parsed::Warning,
    parser::parse,
    subject::clean_subject,
};
pub use self::{parsed::Flawed, parser::cleaned};
