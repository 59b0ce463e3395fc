//! `rescind run`: the service.

use std::{path::Path, process::ExitCode};

use clap::ValueEnum;
use rescind_schemas::setup::Mistakes;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    config::Config,
    service::{Duties, Parts, Role, Service},
    telemetry::Telemetry,
};

#[derive(clap::Args)]
pub struct Args {
    /// The roles of this process [default: all four]
    #[arg(value_name = "ROLE")]
    roles: Vec<Role>,
    /// Have the projector keep only this blocklist or action; `default` is [blocklist]
    #[arg(long = "target", value_name = "NAME")]
    targets: Vec<String>,
}

pub async fn run(args: &Args, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    let mut duties = Duties {
        roles: &args.roles,
        targets: &args.targets,
    };
    if args.roles.is_empty() {
        duties.roles = Role::value_variants();
    }
    let config = Config::load_with(file, &|config| rehearse(config, duties))?;
    let stop = stop_signal()?;
    let telemetry = Telemetry::start(&config.telemetry, service_name(&args.roles))?;
    let service = Service::start(config.into(), duties, telemetry.registry.clone()).await?;
    let ended = service.run_until(stop).await;
    telemetry.flush().await;
    ended.map(|()| ExitCode::SUCCESS)
}

/// Builds the roles only to hear of their mistakes. Their tasks go to a runtime that never runs,
/// so that nothing connects on a configuration of which a part could not be read.
fn rehearse(config: &Config, duties: Duties<'_>) -> Result<(), Mistakes> {
    let Ok(idle) = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
    else {
        return Ok(());
    };
    let entered = idle.enter();
    let built = Parts::new(config, duties).map(drop);
    drop(entered);
    idle.shutdown_background();
    built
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
