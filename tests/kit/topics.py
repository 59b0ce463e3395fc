"""What an operator, or an accident, can do to a deployment's topics."""

import itertools
import json

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewPartitions, NewTopic, OffsetSpec

from .keys import fresh
from .provider import now
from .servers.kafka import kafka_admin
from .waiting import eventually

DAY = 86_400
CHANGES = itertools.count(1)
NAMES = ("received", "waiting", "commands", "holds", "outcomes", "dead-letters")


class Topics:
    """A deployment's topics, as Kafka's own tools see them."""

    def __init__(self, rescind):
        self._prefix = rescind.prefix
        self._brokers = rescind.config["journal"]["brokers"]
        self._admin = kafka_admin(self._brokers)

    def write(self, topic, *values, partition=0, days_ago=0):
        producer = Producer({"bootstrap.servers": self._brokers})
        for value in values:
            time = (now() - days_ago * DAY) * 1000
            producer.produce(f"{self._prefix}.{topic}", value, partition=partition, timestamp=time)
        assert producer.flush(60) == 0

    def set(self, topic, key, value):
        self._alter(topic, key, value)
        # A broker shows a change before its log heeds it, but shows no later one until then.
        self._alter(topic, "segment.jitter.ms", str(next(CHANGES)))

    def grow(self, topic, partitions):
        _result(self._admin.create_partitions([NewPartitions(f"{self._prefix}.{topic}", partitions)]))
        eventually(lambda: all(self.end(topic, it) >= 0 for it in range(partitions)), ignore=(KafkaException,))

    def start(self, topic):
        return self._offset(topic, 0, OffsetSpec.earliest())

    def end(self, topic, partition=0):
        return self._offset(topic, partition, OffsetSpec.latest())

    def truncate(self, topic):
        _result(self._admin.delete_records([TopicPartition(f"{self._prefix}.{topic}", 0, self.end(topic))]))

    def delete(self, topic):
        name = f"{self._prefix}.{topic}"
        _result(self._admin.delete_topics([name]))
        eventually(lambda: name not in kafka_admin(self._brokers).list_topics(timeout=10).topics)

    def read(self, topic):
        """Every record, each partition's in order."""
        consumer = Consumer({"bootstrap.servers": self._brokers, "group.id": "test", "enable.partition.eof": True})
        name, records = f"{self._prefix}.{topic}", []
        unread = len(partitions := self.partitions(topic))
        consumer.assign([TopicPartition(name, partition, OFFSET_BEGINNING) for partition in partitions])
        while unread:
            record = consumer.poll(60)
            assert record is not None, f"{name} cannot be read"
            if record.error():
                unread -= 1
            else:
                records.append(record)
        consumer.close()
        return records

    def copy_to(self, other, topic, *, records=slice(None)):
        """As a mirror does: with their headers, to the same partitions, under new offsets."""
        producer = Producer({"bootstrap.servers": other._brokers})
        for record in self.read(topic)[records]:
            name = f"{other._prefix}.{topic}"
            producer.produce(name, record.value(), record.key(), partition=record.partition(), headers=record.headers())
        assert producer.flush(60) == 0

    def partitions(self, topic):
        name = f"{self._prefix}.{topic}"
        return list(kafka_admin(self._brokers).list_topics(name, timeout=10).topics[name].partitions)

    def offsets(self):
        """The processor's commits, with their seals as metadata."""
        request = ConsumerGroupTopicPartitions(f"{self._prefix}.processor")

        def with_their_seals():
            commits = _result(self._admin.list_consumer_group_offsets([request])).topic_partitions
            # This client reads on past the end of the metadata, into whatever lies there.
            seals = [it.metadata[: json.JSONDecoder().raw_decode(it.metadata)[1]] for it in commits]
            return [
                TopicPartition(it.topic, it.partition, it.offset, seal) for it, seal in zip(commits, seals, strict=True)
            ]

        return eventually(with_their_seals, ignore=(UnicodeDecodeError,))

    def commit(self, offsets):
        """Sets the offsets of the processor's group, once it has no member. Each is a `TopicPartition`."""
        name = f"{self._prefix}.received"
        moved = [TopicPartition(name, it.partition, it.offset, it.metadata or "") for it in offsets]
        request = ConsumerGroupTopicPartitions(f"{self._prefix}.processor", moved)

        def is_taken():
            answer = _result(self._admin.alter_consumer_group_offsets([request]))
            return not any(it.error for it in answer.topic_partitions)

        eventually(is_taken, "the group to be empty", ignore=(KafkaException,))

    def reset_offsets(self, to):
        """As `kafka-consumer-groups.sh --reset-offsets` does, to "earliest" or "latest"."""
        which = getattr(OffsetSpec, to)()
        partitions = self.partitions("received")
        self.commit([TopicPartition("", it, self._offset("received", it, which)) for it in partitions])

    def lose_offsets(self):
        group = f"{self._prefix}.processor"
        eventually(lambda: _result(self._admin.delete_consumer_groups([group])) is None, ignore=(KafkaException,))

    def _alter(self, topic, key, value):
        entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", f"{self._prefix}.{topic}", incremental_configs=[entry])
        _result(self._admin.incremental_alter_configs([resource]))
        eventually(lambda: _result(self._admin.describe_configs([resource]))[key].value == value)

    def _offset(self, topic, partition, which):
        # A client that has once seen a topic without a partition says for minutes that it has no leader.
        admin = kafka_admin(self._brokers)
        return _result(admin.list_offsets({TopicPartition(f"{self._prefix}.{topic}", partition): which})).offset


class SendersTopic:
    """A topic that a sender writes, with one partition."""

    def __init__(self, brokers, **settings):
        self.name, self._brokers, self._settings = fresh("sender"), brokers, settings
        self.create()

    def create(self):
        topic = NewTopic(self.name, 1, config=self._settings)
        admin = kafka_admin(self._brokers)
        # A topic that was just deleted may still be in the way.
        eventually(lambda: _result(admin.create_topics([topic])) is None, ignore=(KafkaException,))

    def delete(self):
        admin = kafka_admin(self._brokers)
        _result(admin.delete_topics([self.name]))
        eventually(lambda: self.name not in kafka_admin(self._brokers).list_topics(timeout=10).topics)

    def publish(self, *values, at=None):
        """A dict is sent as JSON. `at` is the producer's time."""
        producer = Producer({"bootstrap.servers": self._brokers, "enable.idempotence": True})
        for value in values:
            time = {"timestamp": at * 1000} if at else {}
            producer.produce(self.name, json.dumps(value) if isinstance(value, dict) else value, **time)
        assert producer.flush(60) == 0


def _result(futures):
    [future] = futures.values()
    return future.result()
