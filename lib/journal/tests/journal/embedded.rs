//! What is particular to SQLite.

use std::{fs, os::unix::fs::PermissionsExt, time::Duration};

use futures_util::future::join_all;
use rescind_journal::{Error, MAX_VALUE, attach, open};
use rescind_schemas::{Span, Topic::*};
use rusqlite::Connection;

use crate::{HORIZON, Site, await_committed, draft, eventually, numbered, soon, take};

#[tokio::test]
async fn retention_takes_only_what_has_expired_and_reuses_no_offset() {
    let mut site = Site::embedded();
    let journal = site.open().await;
    for topic in [Received, Commands, Holds] {
        journal.append(numbered(topic, 0..2500)).await.unwrap();
    }
    let mut member = journal.join("g", &[Received]).await.unwrap();
    let lanes = member.reassigned().await;
    let read_so_far = [(Received.lane(0), 7)].into();
    member.commit(&read_so_far);
    await_committed(&journal, "g", &read_so_far).await;

    site.config.audit_retention = Span(Duration::from_millis(1));
    let _sweeper = site.open().await;
    let swept = [
        (Received.lane(0), 2500),
        (Commands.lane(0), 0),
        (Holds.lane(0), 0),
    ]
    .into();
    eventually(async || journal.starts(&[Received, Commands, Holds]).await.unwrap() == swept).await;

    let mut reader = journal.read(read_so_far).await.unwrap();
    assert!(matches!(soon(reader.next()).await, Err(Error::OutOfRange)));
    assert_eq!(
        journal.resume_committed("g", &lanes).await.unwrap()[&Received.lane(0)],
        2500
    );
    journal.append(numbered(Received, 0..1)).await.unwrap();
    assert_eq!(
        journal.ends(&[Received]).await.unwrap()[&Received.lane(0)],
        2501
    );
}

#[tokio::test]
async fn writers_that_share_a_folder_share_its_offsets() {
    let site = Site::embedded();
    let journals = [
        site.open().await,
        site.open().await,
        attach(&site.config).await.unwrap(),
    ];
    let mut reader = journals[0].read([(Holds.lane(0), 0)].into()).await.unwrap();
    join_all(journals.iter().map(async |journal| {
        for number in 0..20 {
            journal
                .append(numbered(Holds, number..number + 1))
                .await
                .unwrap();
        }
    }))
    .await;
    assert!(
        take(&mut *reader, 60)
            .await
            .iter()
            .map(|entry| entry.offset)
            .eq(0..60)
    );
}

#[tokio::test]
async fn a_full_queue_refuses_at_once_and_keeps_what_it_took() {
    let site = Site::embedded();
    let journal = site.open().await;
    let blocker = Connection::open(site.config.path.join("journal.sqlite")).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    // The writer may take one queue's worth before it finds the file locked.
    let appends =
        join_all((0..18).map(|_| journal.append(vec![draft(Outcomes, 0, vec![0; MAX_VALUE])])));
    let (results, ()) = tokio::join!(biased; appends, async { drop(blocker) });
    assert!(matches!(results.last(), Some(Err(Error::Busy))));
    let taken = results
        .iter()
        .filter(|result| !matches!(result, Err(Error::Busy)))
        .count() as i64;
    eventually(async || journal.ends(&[Outcomes]).await.unwrap()[&Outcomes.lane(0)] == taken).await;
}

#[tokio::test]
async fn a_backup_taken_while_it_runs_is_a_journal() {
    let site = Site::embedded();
    let copy = Site::embedded();
    let journal = site.open().await;
    journal.append(numbered(Holds, 0..3)).await.unwrap();
    fs::create_dir(&copy.config.path).unwrap();
    let [from, to] = [&site, &copy].map(|site| site.config.path.join("journal.sqlite"));
    Connection::open(from)
        .unwrap()
        .execute("VACUUM INTO ?", [to.to_str()])
        .unwrap();

    assert_eq!(
        copy.open().await.ends(&[Holds]).await.unwrap()[&Holds.lane(0)],
        3
    );
    let mode: String = Connection::open(to)
        .unwrap()
        .query_one("PRAGMA journal_mode", [], |row| row.get(0))
        .unwrap();
    assert_eq!(mode, "wal");
}

#[tokio::test]
async fn its_files_are_private() {
    let site = Site::embedded();
    let journal = site.open().await;
    journal.append(numbered(Received, 0..1)).await.unwrap();
    let _member = journal.join("../odd name", &[Received]).await.unwrap();
    let files: Vec<_> = fs::read_dir(&site.config.path)
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    assert_eq!(files.len(), 5, "{files:?}");
    for path in files.iter().chain([&site.config.path]) {
        assert_eq!(
            fs::metadata(path).unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn a_newer_format_and_a_foreign_file_are_refused() {
    let site = Site::embedded();
    drop(site.open().await);
    Connection::open(site.config.path.join("journal.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 2)
        .unwrap();
    assert!(
        matches!(open(&site.config, HORIZON).await, Err(Error::Unsafe(why)) if why.contains("format 2"))
    );

    let site = Site::embedded();
    fs::create_dir(&site.config.path).unwrap();
    fs::write(
        site.config.path.join("journal.sqlite"),
        "someone's notes\n".repeat(100),
    )
    .unwrap();
    assert!(
        matches!(open(&site.config, HORIZON).await, Err(Error::Unsafe(why)) if why.contains("not a database"))
    );
}
