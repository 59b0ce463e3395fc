"""Real servers that belong to one test, which may break them. Each is a context manager."""

from .hazelcast import Hazelcast
from .kafka import Kafka
from .redis import Redis, RedisCluster, RedisSentinel

__all__ = ["Hazelcast", "Kafka", "Redis", "RedisCluster", "RedisSentinel"]
