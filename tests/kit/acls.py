"""A Kafka on which each role has exactly the rights that release 39681ca asked for."""

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from .servers import Kafka
from .waiting import eventually

#: For each role: what it may do to which topics, and to which groups.
RELEASED = {
    "ingest": ({"WRITE": "received", "READ": "outcomes"}, {}),
    "processor": (
        {"WRITE": "commands holds outcomes waiting", "READ": "received waiting commands holds"},
        {"READ": "processor processor.waiting"},
    ),
    "projector": (
        {"WRITE": "dead-letters", "READ": "commands holds waiting outcomes dead-letters", "DESCRIBE": "received"},
        {"READ": "projector.default", "DESCRIBE": "processor"},
    ),
    "gate": ({"READ": "commands holds waiting", "DESCRIBE": "received"}, {"DESCRIBE": "processor"}),
}


class GuardedKafka(Kafka):
    """Its plain listener, which the tests use, may do everything."""

    def __init__(self, authority):
        users = " ".join(f'user_{role}="{self.PASSWORD}"' for role in RELEASED)
        settings = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
            ),
        }
        super().__init__(tls=authority.issue(), settings=settings)
        self._ca_file = authority.ca_file

    def grant_released_rights(self, prefix):
        for role, (topics, groups) in RELEASED.items():
            for kind, rights in ((ResourceType.TOPIC, topics), (ResourceType.GROUP, groups)):
                for operation, names in rights.items():
                    for name in names.split():
                        self.grant(role, operation, f"{prefix}.{name}", kind)

    def grant(self, role, operation, name, kind=ResourceType.TOPIC):
        parts = _parts(role, operation, name, kind)
        binding = AclBinding(*parts)
        admin = self.admin()
        admin.create_acls([binding])[binding].result()
        eventually(lambda: admin.describe_acls(AclBindingFilter(*parts)).result(), "the broker to know of an ACL")

    def withdraw(self, role, operation, name, kind=ResourceType.TOPIC):
        wanted = AclBindingFilter(*_parts(role, operation, name, kind))
        admin = self.admin()
        assert admin.delete_acls([wanted])[wanted].result()
        eventually(lambda: not admin.describe_acls(wanted).result(), "the broker to forget an ACL")

    def login(self, role):
        """The environment with which a process logs in as a role."""
        return {
            "RESCIND_JOURNAL__BROKERS": self.secure_brokers,
            "RESCIND_JOURNAL__TLS__CA_FILE": str(self._ca_file),
            "RESCIND_JOURNAL__SASL__MECHANISM": "PLAIN",
            "RESCIND_JOURNAL__SASL__USERNAME": role,
            "RESCIND_JOURNAL__SASL__PASSWORD": self.PASSWORD,
        }


def _parts(role, operation, name, kind):
    allowed = AclOperation[operation], AclPermissionType.ALLOW
    return kind, name, ResourcePatternType.LITERAL, f"User:{role}", "*", *allowed
