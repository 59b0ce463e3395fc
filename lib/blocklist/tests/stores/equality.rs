//! Every store holds what the rules in `rescind_schemas` say, whatever the order, repetition and
//! concurrency.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::{join_all, try_join_all};
use proptest::{
    collection, option, prelude::*, sample::select, strategy::ValueTree, test_runner::TestRunner,
};
use rescind_blocklist::{Error, Merge, ShardMerge};
use rescind_schemas::{
    Checkpoint, Fact, Field, Key, Kind, Millis, Note, Only, Progress, Record, Seconds, Source,
    Step, Topic,
};

use crate::{JOURNAL, LANES, NOW, complete, ended, field, key, record, subject::Subject};

const KEYS: usize = 60;

fn sample<S: Strategy>(strategy: S) -> S::Value {
    strategy
        .new_tree(&mut TestRunner::deterministic())
        .unwrap()
        .current()
}

fn records() -> impl Strategy<Value = Record> {
    let disable = Fact::Disable {
        source: Source::Client("Zoë \"\\".into()),
    };
    let facts = select(vec![
        Fact::End,
        Fact::End,
        Fact::Deny,
        Fact::Expire,
        disable,
    ]);
    let only = option::weighted(
        0.1,
        Just(Only::from([(Kind::Device, vec![Some(key(0)), None])])),
    );
    let fields = (
        facts,
        -9..0_i64,
        option::weighted(0.9, select(vec![-1, 0, 900, 901])),
        only,
    );
    let fields = fields.prop_map(|(fact, at, until, only)| Field {
        only: only.unwrap_or_default(),
        ..field(fact, at, until)
    });
    let epochs = option::weighted(0.05, (-9..0_i64).prop_map(|offset| Seconds(NOW.0 + offset)));
    (epochs, collection::vec(fields, 0..3))
        .prop_map(|(epoch, fields)| Record::new(epoch.unwrap_or_default(), fields))
}

fn notes() -> impl Strategy<Value = Note> {
    let problems = option::of(Just("run `rescind reconcile`: \"Zoë\" / \\".to_owned()));
    let lifetimes =
        collection::btree_map((0..3_usize).prop_map(key), select(vec![1, u32::MAX]), 0..3);
    (problems, lifetimes, any::<bool>()).prop_map(|(problem, token_lifetimes, rebuilt)| Note {
        rebuilt,
        problem,
        token_lifetimes,
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    // Longer than the 14 digits that Lua prints by default.
    let offsets = select(vec![0, 1, 2, 3, (1 << 53) - 2, (1 << 53) - 1]);
    let times = (0..4_i64).prop_map(|offset| Millis(NOW.millis().0 + offset));
    let waiting = collection::btree_map((0..3_usize).prop_map(key), times.clone(), 0..3);
    let progress = prop_oneof![
        2 => Just(Progress::Applied),
        6 => (times, waiting).prop_map(|(as_of, waiting)| Progress::Complete { as_of, waiting }),
        1 => Just(Progress::Incomplete),
        2 => notes().prop_map(Progress::Noted),
    ];
    let lanes = select([&LANES[..], &[Topic::Holds.lane(7)]].concat());
    let from = prop_oneof![4 => Just(0), 1 => offsets.clone()];
    let step = (lanes, from, offsets, progress).prop_map(|(lane, from, to, progress)| Step {
        lane,
        from,
        to,
        progress,
    });
    collection::vec(step, 0..4)
}

#[tokio::test]
async fn records_are_the_same_in_any_order_and_from_concurrent_writers() {
    let batch = collection::btree_map((0..KEYS).prop_map(key), records(), 0..12);
    let batches = collection::vec(batch, 30).prop_flat_map(|batches| {
        let shuffled = || Just(batches.clone()).prop_shuffle();
        [shuffled(), shuffled(), shuffled()]
    });
    let orders = sample(batches);
    let mut expected = BTreeMap::<Key, Record>::new();
    for (key, record) in orders[0].iter().flatten() {
        let merged = expected
            .remove(key)
            .unwrap_or_default()
            .merge(record)
            .pruned(NOW);
        expected.extend((!merged.is_empty()).then_some((*key, merged)));
    }
    assert!(expected.len() > KEYS / 2 && expected.len() < KEYS);

    for subject in Subject::all().await {
        // Each writer has two thirds of the batches, so that each batch comes twice.
        let write = async |(writer, order): (usize, &Vec<BTreeMap<Key, Record>>)| {
            let peer = subject.peer();
            for batch in order
                .iter()
                .filter(|batch| !orders[0][writer * 10..][..10].contains(batch))
            {
                peer.merge(batch.clone(), &complete(0, 1)).await.unwrap();
            }
        };
        join_all(orders.iter().enumerate().map(write)).await;

        let keys: Vec<_> = (0..KEYS).map(key).collect();
        let read = subject.store.read(&keys).await.unwrap().records;
        let read: BTreeMap<_, _> = read
            .into_iter()
            .map(|(index, record)| (keys[index], record))
            .collect();
        assert_eq!(read, expected, "{:?}", subject.config.kind);
        let scanned = join_all((0..subject.shards).map(|shard| subject.scan(shard))).await;
        assert_eq!(
            scanned.into_iter().flatten().collect::<BTreeMap<_, _>>(),
            expected,
            "{:?}",
            subject.config.kind
        );
    }
}

#[tokio::test]
async fn checkpoints_follow_the_rule() {
    let journals = prop_oneof![30 => Just(JOURNAL), 1 => Just("another")];
    let merges = sample(collection::vec(
        (journals, 1..=LANES.len(), steps(), any::<[bool; 2]>()),
        300,
    ));
    for subject in Subject::all().await {
        let writers = [subject.peer(), subject.peer()];
        let key = subject.keys_in(0, 1)[0];
        let mut expected = Checkpoint::default();
        let mut losses = 0;
        let mut complete = 0;
        for (journal, lanes, steps, [by_second, with_record]) in &merges {
            let lanes = &LANES[..*lanes];
            let records = Vec::from_iter(with_record.then(|| (key, ended(0))));
            let shards = vec![ShardMerge {
                shard: 0,
                records,
                steps: steps.clone(),
            }];
            let merged = writers[usize::from(*by_second)]
                .store
                .merge(Merge {
                    journal,
                    lanes,
                    shards,
                    now: NOW,
                })
                .await;
            match (merged, expected.advanced(journal, lanes, steps)) {
                (Ok(()), Ok(next)) => expected = next,
                (Err(Error::Lost(_)), Err(_)) => losses += 1,
                other => panic!("{:?}: {other:?}", subject.config.kind),
            }
            assert_eq!(
                subject.checkpoint(key).await,
                expected,
                "{:?}",
                subject.config.kind
            );
            complete += usize::from(expected.is_complete());
        }
        assert!(
            losses > 10 && complete > 10,
            "{losses} losses, {complete} complete"
        );
    }
}

#[tokio::test]
async fn writers_of_different_lanes_complete_a_checkpoint_together() {
    for subject in Subject::all().await {
        let keys = subject.keys_in(0, 30);
        let write = async |lane: usize| {
            let peer = subject.peer();
            for (offset, key) in (0..).zip(&keys[lane * 10..][..10]) {
                peer.merge(
                    [(*key, ended(0))],
                    &complete(offset, offset + 1)[lane..=lane],
                )
                .await
                .unwrap();
            }
        };
        join_all((0..LANES.len()).map(write)).await;
        let expected = Checkpoint::default()
            .advanced(JOURNAL, &LANES, &complete(0, 10))
            .unwrap();
        assert_eq!(*subject.store.checkpoints().await.unwrap()[0], expected);
        assert_eq!(subject.scan(0).await.len(), keys.len());
    }
}

#[tokio::test]
async fn a_merge_larger_than_a_batch_and_a_page_is_whole() {
    for subject in Subject::all().await {
        let keys = subject.keys_in(0, 700);
        subject
            .merge(
                keys.iter().step_by(3).map(|key| (*key, ended(0))),
                &complete(0, 1),
            )
            .await
            .unwrap();
        subject
            .merge(keys.iter().map(|key| (*key, ended(1))), &complete(1, 2))
            .await
            .unwrap();
        assert_eq!(
            subject.scan(0).await,
            keys.iter().map(|key| (*key, ended(1))).collect()
        );
        assert_eq!(subject.checkpoint(keys[0]).await.position(LANES[0]), 2);
    }
}

#[tokio::test]
async fn concurrent_readers_each_get_their_own_records_and_checkpoints() {
    for subject in Subject::all().await {
        let ended = |number: usize| ended(number as i64);
        subject
            .merge(
                (0..200)
                    .step_by(2)
                    .map(|number| (key(number), ended(number))),
                &[],
            )
            .await
            .unwrap();
        let read = async |number: usize| {
            let keys = [key(number + 1), key(number), key(number)];
            let reading = subject.store.read(&keys).await?;
            assert_eq!(reading.records, [(1, ended(number)), (2, ended(number))]);
            let mut shards = vec![subject.shard_of(&keys[0]), subject.shard_of(&keys[1])];
            shards.dedup();
            assert_eq!(
                reading
                    .checkpoints
                    .iter()
                    .map(|(shard, _)| *shard)
                    .collect::<Vec<_>>(),
                shards
            );
            assert!(
                reading
                    .checkpoints
                    .iter()
                    .all(|(_, checkpoint)| **checkpoint == Checkpoint::default())
            );
            Ok::<_, Error>(())
        };
        try_join_all((0..200).step_by(2).map(read)).await.unwrap();
    }
}

#[tokio::test]
async fn a_read_sees_every_earlier_write_while_others_read() {
    for subject in Subject::all().await {
        let writing = async {
            for at in 0..30 {
                subject.merge([(key(0), ended(at))], &[]).await.unwrap();
                assert_eq!(subject.get(key(0)).await.unwrap(), Some(ended(at)));
            }
        };
        let reading = async {
            while subject.get(key(0)).await.is_ok() {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! { () = writing => {}, () = reading => panic!("a read failed") }
    }
}

#[tokio::test]
async fn an_unchanged_checkpoint_is_the_same_arc() {
    for subject in Subject::all().await {
        let key = subject.keys_in(0, 1)[0];
        subject.merge([], &complete(0, 1)).await.unwrap();
        let before = subject.store.checkpoints().await.unwrap().remove(0);
        subject
            .merge(
                [(key, record([field(Fact::Deny, 0, None)]))],
                &complete(0, 1),
            )
            .await
            .unwrap();
        assert!(Arc::ptr_eq(
            &before,
            &subject.store.read(&[key]).await.unwrap().checkpoints[0].1
        ));
    }
}
