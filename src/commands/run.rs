use std::process::ExitCode;

use clap::ValueEnum;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    config::Config,
    service::{Role, Service},
    telemetry::Telemetry,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "ROLE")]
    roles: Vec<Role>,
    /// Have the projector keep only this blocklist or action; `default` is [blocklist]
    #[arg(long = "target", value_name = "NAME")]
    targets: Vec<String>,
}

pub async fn run(args: Args, config: Config) -> anyhow::Result<ExitCode> {
    let stop = stop_signal()?;
    let telemetry = Telemetry::start(&config.telemetry, service_name(&args.roles))?;
    let roles = if args.roles.is_empty() {
        Role::value_variants()
    } else {
        &args.roles
    };
    let service = Service::start(
        config.into(),
        roles,
        &args.targets,
        telemetry.registry.clone(),
    )
    .await?;
    let ended = service.run_until(stop).await;
    telemetry.flush().await;
    ended.map(|()| ExitCode::SUCCESS)
}

fn service_name(roles: &[Role]) -> String {
    match roles {
        [role] => format!("rescind-{role:?}").to_lowercase(),
        _ => "rescind".into(),
    }
}

/// SIGTERM or Ctrl-C, from now on.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
