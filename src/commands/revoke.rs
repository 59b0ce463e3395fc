//! `rescind revoke`: ends access, by an operator's order.

use std::{path::Path, process::ExitCode};

use rescind_schemas::Reaction;

use super::orders::{self, Intent};

#[derive(clap::Args)]
pub struct Args {
    /// Also refuse new tokens, until `rescind release`
    #[arg(long, group = "reaction", alias = "disable")]
    hold: bool,
    /// Also refuse new tokens, for good
    #[arg(long, group = "reaction")]
    purge: bool,
    /// Also refuse new tokens, until the provider reports a changed credential
    #[arg(long, group = "reaction")]
    require_reset: bool,
    /// Only outdate the tokens: a refresh is enough to get back in
    #[arg(long, group = "reaction")]
    expire_tokens: bool,
    #[command(flatten)]
    order: orders::Args,
}

pub async fn run(args: Args, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    let reaction = if args.hold {
        Reaction::Disable
    } else if args.purge {
        Reaction::Purge
    } else if args.require_reset {
        Reaction::RequireReset
    } else if args.expire_tokens {
        Reaction::ExpireTokens
    } else {
        Reaction::EndSessions
    };
    orders::run(args.order, Intent::Revoke(reaction), file).await
}
