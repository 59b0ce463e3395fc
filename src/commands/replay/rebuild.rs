//! Runs the real projector into a new prefix until its checkpoint is complete.

use std::{
    io::{self, Write},
    process::ExitCode,
    time::Duration,
};

use anyhow::{bail, ensure};
use rescind_blocklist::Blocklist;
use rescind_journal::Journal;
use rescind_projector::{NamedBlocklist, Projector};
use rescind_schemas::{Millis, Topic};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    commands::{
        output::{Progress, json_line},
        usage::UsageError,
    },
    config::Config,
};

/// How long it may go without getting any further.
const PATIENCE: Duration = Duration::from_secs(30);

pub async fn run(
    config: &Config,
    journal: &Journal,
    settings: &rescind_blocklist::Config,
    progress: &Progress,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let prefix = &settings.prefix;
    // The rest of the settings is a live blocklist's, so only the prefix can be wrong.
    let store = rescind_blocklist::open(settings).map_err(|mistakes| mistakes.at("--prefix"))?;
    if config
        .blocklists
        .values()
        .any(|live| live.kind == settings.kind && live.prefix == *prefix)
    {
        bail!(UsageError::LivePrefix(prefix.clone()));
    }
    require_safe_and_unused(&store, prefix).await?;

    // The projector tells what holds it up only in its log.
    let _ = tracing_subscriber::fmt()
        .with_env_filter("rescind=warn")
        .with_writer(io::stderr)
        .with_ansi(false)
        .try_init();
    let blocklist = NamedBlocklist {
        name: prefix.clone(),
        kind: settings.kind,
        store: store.clone(),
    };
    let projector = Projector::for_a_rebuild(
        config.projector.clone(),
        config.parties.horizon(),
        blocklist,
    );
    let stop = CancellationToken::new();
    let watched = async {
        let _stop_on_return = stop.drop_guard_ref();
        complete(journal, &store, progress).await
    };
    let ((), as_of) = tokio::join!(projector.run(journal, &stop), watched);
    progress.clear();

    let as_of = as_of?;
    let mut out = io::stdout().lock();
    if as_json {
        json_line(
            &mut out,
            &json!({"prefix": prefix, "complete_as_of": as_of.to_string()}),
        )?;
    } else {
        writeln!(
            out,
            "The blocklist under {prefix} is complete as of {}.",
            as_of.seconds()
        )?;
        writeln!(
            out,
            "To use it, set prefix = \"{prefix}\" and restart the projectors, then the gates."
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn require_safe_and_unused(store: &Blocklist, prefix: &str) -> anyhow::Result<()> {
    for finding in store.inspect().await? {
        ensure!(!finding.fault, "the server is unsafe: {finding}");
    }
    // Whatever is there would be trusted, whether it is another deployment's or has drifted.
    for checkpoint in store.checkpoints().await? {
        ensure!(
            checkpoint.lanes.is_empty(),
            "there is a blocklist under {prefix} already; name a new prefix"
        );
    }
    Ok(())
}

/// Shows the progress until every shard is complete, and returns the time as of which they are.
async fn complete(
    journal: &Journal,
    store: &Blocklist,
    progress: &Progress,
) -> anyhow::Result<Millis> {
    let topics = Topic::PROJECTED;
    let starts = journal.starts(&topics).await?;
    let ends = journal.ends(&topics).await?;
    let start = |lane| starts.get(lane).copied().unwrap_or(0);
    let total: i64 = ends.iter().map(|(lane, end)| end - start(lane)).sum();
    let mut furthest = 0;
    let mut deadline = Instant::now() + PATIENCE;
    loop {
        let checkpoints = store.checkpoints().await?;
        if let Some(as_of) = checkpoints
            .iter()
            .map(|checkpoint| checkpoint.as_of)
            .min()
            .filter(|as_of| *as_of > Millis(0))
        {
            return Ok(as_of);
        }
        let reached = |lane| {
            checkpoints
                .iter()
                .map(|checkpoint| checkpoint.position(lane))
                .max()
                .unwrap_or(0)
        };
        let done: i64 = ends
            .iter()
            .map(|(lane, end)| (reached(*lane).min(*end) - start(lane)).max(0))
            .sum();
        progress.show(done.unsigned_abs(), total.unsigned_abs());
        if done > furthest {
            furthest = done;
            deadline = Instant::now() + PATIENCE;
        }
        ensure!(
            Instant::now() < deadline,
            "it got no further for 30 s, and stays marked as incomplete: {}",
            checkpoints
                .first()
                .and_then(|first| first.note.problem.as_deref())
                .unwrap_or("is a processor running? Try `rescind doctor`")
        );
        sleep(Duration::from_millis(100)).await;
    }
}
