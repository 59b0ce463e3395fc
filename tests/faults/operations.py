"""What an operator does, on purpose or not. Each is a fault in the sense of `breakages`."""

from functools import partial

from kit import eventually, fresh
from kit.topics import Topics

from .history import Result
from .population import reason

UNDOS = 40


def roll_out(scene):
    """Renames the sender and restarts every process, one by one and in any order. The first also raises a lifetime."""
    rescind = scene.system.rescind
    [(name, settings)] = rescind.config["transmitters"].items()
    renamed = settings | {"former_names": [*settings.get("former_names", []), name]}
    changes = {"transmitters": {name: None, fresh("idp"): renamed}, "issuers": {"corp": {"max_token_lifetime": "48h"}}}
    rescind.configure(changes)
    for node in scene.chance.sample(rescind.nodes, len(rescind.nodes)):
        assert node.terminate() == 0
        node.start()
    yield


def reset_offsets(to, scene):
    """With the processors stopped, as Kafka demands, while events go on arriving."""
    processors = scene.system.nodes("processor")
    for node in processors:
        assert node.terminate() == 0
    scene.linger()
    Topics(scene.system.rescind).reset_offsets(to)
    scene.linger()
    for node in processors:
        node.start()
    yield


def restore_snapshot(scene):
    """Redis comes back as it was some seconds ago, while the projectors are down and a gate restarts."""
    system = scene.system
    primary, projectors = system.redis.primary, system.nodes("projector")
    primary.command("SAVE")
    scene.linger()
    for node in projectors:
        assert node.terminate() == 0
    primary.restart()
    gate = scene.chance.choice([node for _, node, blocklist in system.gates if blocklist == "default"])
    gate.restart(wait=False)
    scene.linger()
    for node in projectors:
        node.start()
    yield
    gate.wait_ready()


def undo_mistakes(scene):
    """Ends the sessions of disabled users and of others, and takes that back. Only the others may get in again."""
    rescind, provider = scene.system.rescind, scene.system.provider
    enforced = [push.token // 2 for push in scene.enforced if push.result is Result.ACKNOWLEDGED]
    disabled = [f"user-{event}" for event in enforced if reason(event) == "account_disabled"]
    others = [fresh("other") for _ in range(UNDOS // 2)]
    users = scene.chance.sample(disabled, min(len(disabled), UNDOS // 2)) + others
    receipts = rescind.cli_json("revoke", "--file", "-", "--reason", "a mistake", stdin="\n".join(["user", *users]))
    rescind.cli("release", *(f"--undo={receipt['id']}" for receipt in receipts), "--reason", "a mistake")
    yield
    for _, gate, _ in scene.system.gates:
        tokens = [provider.token(user, key=provider.keys[0]) for user in others]
        eventually(lambda it=gate, tokens=tokens: {it.verdict(token) for token in tokens} == {"permit"})


OPERATIONS = {
    "roll out a changed configuration": roll_out,
    "reset the offsets to the earliest": partial(reset_offsets, "earliest"),
    "reset the offsets to the latest": partial(reset_offsets, "latest"),
    "restore an old snapshot of Redis": restore_snapshot,
    "undo some orders": undo_mistakes,
}
