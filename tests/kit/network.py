"""Cuts one child process off from some servers, as a broken network would: in silence.

Kafka, Sentinel and Hazelcast hand out their own addresses, so a proxy would be bypassed. A packet filter is put on the
child's own sockets instead. That needs no privilege beyond being its parent, and touches no other process.
"""

import contextlib
import ctypes
import os
import socket
import struct
import threading
from pathlib import Path

PIDFD_GETFD = 438
SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27
#: One instruction of classic BPF: keep zero bytes of the packet.
DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
#: Seconds for which a new connection works, at most.
WATCH_INTERVAL = 0.01

_libc = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def cut_off(process, ports):
    """Within the block, nothing from these ports reaches the process. It must have a connection to one of them."""
    pidfd, mended = os.pidfd_open(process.pid), threading.Event()

    def each_connection(act):
        concerned = 0
        for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
            # Any of them may be closed meanwhile, or not connected yet.
            with contextlib.suppress(OSError):
                if os.readlink(descriptor).startswith("socket:"):
                    with _borrowed(pidfd, int(descriptor.name)) as connection:
                        if connection.family == socket.AF_INET and connection.getpeername()[1] in ports:
                            act(connection)
                            concerned += 1
        return concerned

    def keep_cutting():
        while not mended.wait(WATCH_INTERVAL):
            each_connection(_drop_all)

    assert each_connection(_drop_all), "no connection could be cut"
    watcher = threading.Thread(target=keep_cutting)
    watcher.start()
    try:
        yield
    finally:
        mended.set()
        watcher.join()
        each_connection(lambda connection: connection.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0))
        os.close(pidfd)


def _drop_all(connection):
    connection.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(DROP_ALL)))


def _borrowed(pidfd, descriptor):
    copy = _libc.syscall(PIDFD_GETFD, pidfd, descriptor, 0)
    if copy < 0:
        raise OSError(ctypes.get_errno(), "cannot borrow a descriptor")
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise
