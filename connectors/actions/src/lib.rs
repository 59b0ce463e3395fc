//! Actions: what Rescind tells the systems that cannot ask it.
//!
//! An [`Action`] reads `outcomes` as a consumer group of its own, picks the events that it is owed,
//! and hands each to its [`Destination`]. What cannot be delivered becomes a dead letter.

mod action;
mod attempts;
mod config;
mod credential;
mod dead_letters;
mod delivery;
mod destination;
mod dispatcher;
mod health;
mod http;
mod last_delivery;
mod notices;
mod owed;
mod rule;
mod service;
mod sessions;
mod template;
mod webhook;

pub use self::{
    action::{Action, ResendError},
    config::ActionConfig,
    credential::CredentialConfig,
    dead_letters::{open_letters, settle},
    destination::{Destination, Effect, Fault, Skip},
    http::{Call, Endpoint},
    notices::Meaning,
    service::Actions,
    sessions::{Sessions, SessionsConfig},
    webhook::{Webhook, WebhookConfig},
};
