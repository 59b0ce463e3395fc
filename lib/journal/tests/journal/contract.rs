//! What the `Log` trait promises.

use futures_util::{FutureExt, future::try_join_all};
use rescind_journal::{Create, Draft, Error, MAX_VALUE, Scan, attach, topics};
use rescind_schemas::{Millis, Span, Topic::*};

use crate::{HORIZON, Site, await_committed, draft, eventually, numbered, soon, take};

on_both!(
    entries_come_back_as_written,
    concurrent_appends_are_all_read_once_and_in_order,
    positions_are_found_by_time_and_refused_past_the_end,
    a_group_commits_and_hands_over,
    topics_are_made_once_and_only_when_asked,
);

async fn entries_come_back_as_written(site: Site) {
    let writer = site.open().await;
    let journal = site.open().await;
    let mut reader = journal.read([(Outcomes.lane(0), 0)].into()).await.unwrap();
    let trace = Some("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01".to_owned());
    let drafts = vec![
        Draft {
            trace,
            ..draft(Outcomes, 0, *b"\xff\0 not text")
        },
        draft(Outcomes, 0, ""),
        draft(Outcomes, 0, vec![7; MAX_VALUE]),
    ];
    let too_large = vec![
        draft(Outcomes, 0, "not written either"),
        draft(Outcomes, 0, vec![7; MAX_VALUE + 1]),
    ];
    assert!(matches!(
        writer.append(too_large).await,
        Err(Error::TooLarge)
    ));
    assert!(
        writer
            .append(vec![draft(Outcomes, 99, "nowhere")])
            .await
            .is_err()
    );
    let before = Millis::now();
    writer.append(drafts.clone()).await.unwrap();

    assert_eq!(
        journal.ends(&[Outcomes]).await.unwrap()[&Outcomes.lane(0)],
        3
    );
    for ((entry, draft), offset) in take(&mut *reader, 3).await.iter().zip(drafts).zip(0..) {
        assert_eq!(
            (entry.lane, entry.offset, &entry.trace),
            (Outcomes.lane(0), offset, &draft.trace)
        );
        assert!(entry.value == draft.value && (before..=Millis::now()).contains(&entry.time));
    }
    writer
        .append(vec![draft(Outcomes, 0, "later")])
        .await
        .unwrap();
    assert_eq!(take(&mut *reader, 1).await[0].value, "later");
}

async fn concurrent_appends_are_all_read_once_and_in_order(site: Site) {
    let journal = site.open().await;
    let mut next = journal.starts(&[Commands, Holds]).await.unwrap();
    let mut reader = journal.read(next.clone()).await.unwrap();
    let topic = |part: u32| if part < 95 { Commands } else { Holds };
    try_join_all((0..100).map(|n| journal.append(numbered(topic(n), n * 100..n * 100 + 100))))
        .await
        .unwrap();

    let mut numbers = Vec::new();
    eventually(async || {
        // Every call that would wait is cancelled.
        if let Some(batch) = reader.next().now_or_never().transpose().unwrap() {
            assert!(batch.entries.len() <= 4096);
            for entry in batch.entries {
                assert_eq!(
                    next.insert(entry.lane, entry.offset + 1),
                    Some(entry.offset)
                );
                numbers.push(entry.parse::<u32>().unwrap());
            }
            assert!(
                batch
                    .reached
                    .iter()
                    .all(|(lane, reached)| next[lane] == *reached)
            );
        }
        numbers.len() >= 10_000
    })
    .await;
    numbers.sort();
    assert!(numbers.into_iter().eq(0..10_000));
    assert_eq!(journal.ends(&[Commands, Holds]).await.unwrap(), next);
}

async fn positions_are_found_by_time_and_refused_past_the_end(site: Site) {
    let journal = site.open().await;
    journal.append(numbered(Received, 0..10)).await.unwrap();
    let middle = journal.ends(&[Received]).await.unwrap();
    let early = Millis::now();
    eventually(async || Millis::now() > early).await;
    let since = Millis::now();
    journal.append(numbered(Received, 10..15)).await.unwrap();

    let at = async |time| journal.positions_at(&[Received], time).await.unwrap();
    assert_eq!(
        at(Millis(-5)).await,
        journal.starts(&[Received]).await.unwrap()
    );
    assert_eq!(at(since).await, middle);
    assert_eq!(
        at(since + HORIZON).await,
        journal.ends(&[Received]).await.unwrap()
    );

    let mut scan = Scan::topics(&journal, &[Received], Some(since))
        .await
        .unwrap();
    journal.append(numbered(Received, 15..20)).await.unwrap();
    let mut numbers = Vec::new();
    while let Some(entries) = scan.next().await.unwrap() {
        numbers.extend(entries.iter().map(|entry| entry.parse::<u32>().unwrap()));
    }
    numbers.sort();
    assert_eq!(numbers, [10, 11, 12, 13, 14]);

    let mut reader = journal.read([(Received.lane(0), 21)].into()).await.unwrap();
    assert!(matches!(soon(reader.next()).await, Err(Error::OutOfRange)));
}

async fn a_group_commits_and_hands_over(site: Site) {
    let journal = site.open().await;
    journal.append(numbered(Received, 0..10)).await.unwrap();
    let mut ends = journal.ends(&[Received, Waiting]).await.unwrap();
    let lanes: Vec<_> = ends.keys().copied().collect();
    let mut first = journal.join("g", &[Waiting, Received]).await.unwrap();
    assert_eq!(soon(first.reassigned()).await, lanes);
    assert!(journal.committed("g", &lanes).await.unwrap().is_empty());

    first.commit(&[(Commands.lane(0), 0)].into());
    first.commit(&ends);
    await_committed(&journal, "g", &ends).await;
    assert!(
        journal
            .committed("g", &[Commands.lane(0)])
            .await
            .unwrap()
            .is_empty()
    );
    assert!(journal.committed("other", &lanes).await.unwrap().is_empty());

    ends.insert(Received.lane(0), 1);
    first.commit(&ends);
    first.leave().await;
    assert_eq!(journal.resume_committed("g", &lanes).await.unwrap(), ends);
    let mut second = site
        .open()
        .await
        .join("g", &[Received, Waiting])
        .await
        .unwrap();
    assert_eq!(soon(second.reassigned()).await, lanes);
}

async fn topics_are_made_once_and_only_when_asked(site: Site) {
    let config = &site.config;
    let before = topics(config, HORIZON, Create::Nothing).await.unwrap();
    assert!(
        before
            .iter()
            .all(|topic| topic.partitions == 0 && !topic.created && !topic.findings.is_empty())
    );
    assert!(
        matches!(attach(config).await, Err(Error::Unsafe(why)) if why.contains("there is no journal"))
    );

    let racers = try_join_all((0..3).map(|_| topics(config, HORIZON, Create::IfUnused)))
        .await
        .unwrap();
    assert_eq!(
        racers
            .iter()
            .flatten()
            .filter(|topic| topic.created)
            .count(),
        6
    );
    let after = topics(config, HORIZON, Create::Nothing).await.unwrap();
    assert!(
        after.iter().all(
            |topic| topic.partitions > 0 && topic.findings.iter().all(|finding| !finding.fault)
        )
    );
    let audit = Some(Span::days(400));
    let commands = Some(Span::days(44));
    let kept: Vec<_> = after.iter().map(|topic| topic.retention).collect();
    assert_eq!(kept, [audit, audit, commands, None, audit, audit]);

    let identity = attach(config).await.unwrap().identity().await.unwrap();
    assert_eq!(site.open().await.identity().await.unwrap(), identity);
    let mut other = config.clone();
    other.path = config.path.join("other");
    other.prefix = format!("{}-other", config.prefix);
    assert_ne!(
        rescind_journal::open(&other, HORIZON)
            .await
            .unwrap()
            .identity()
            .await
            .unwrap(),
        identity
    );
}
