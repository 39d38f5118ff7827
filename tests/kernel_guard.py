"""A Jupyter kernel that stays on this computer: `python kernel_guard.py -f CONNECTION_FILE`.

Python's socket functions raise before they send a packet or look up a name. The refusal is also
recorded, since a library may swallow the error and carry on.
"""

import functools
import ipaddress
import socket
import sys

REFUSED = []

# Where each call has its host. Audit hooks would not do: connect() looks a name up before its own.
_LOOKUPS = {
    "getaddrinfo": lambda host=None, *_, **__: host,
    "gethostbyname": lambda host: host,
    "gethostbyname_ex": lambda host: host,
    "gethostbyaddr": lambda host: host,
    "getnameinfo": lambda address, _: address[0],
}
_SENDERS = {
    "connect": lambda _, address: _host(address),
    "connect_ex": lambda _, address: _host(address),
    "sendto": lambda *arguments: _host(arguments[-1]),
    "sendmsg": lambda _, buffers, extra=(), flags=0, address=None: _host(address),
}


def guard(module):
    """Wrap the socket module, or a stand-in for it."""
    for owner, calls in [(module, _LOOKUPS), (module.socket, _SENDERS)]:
        for name, host_of in calls.items():
            if hasattr(owner, name):  # Windows has no sendmsg
                setattr(owner, name, _guarded(getattr(owner, name), name, host_of))


def is_guarded(module):
    calls = [module.getaddrinfo, module.socket.connect]
    return all(getattr(call, "refusals", None) is REFUSED for call in calls)


def _guarded(call, name, host_of):
    @functools.wraps(call)
    def checked(*arguments, **options):
        host = host_of(*arguments, **options)
        if not _is_loopback(host):
            REFUSED.append(f"{name} {host}")
            raise ConnectionRefusedError(f"The tutorials run offline, but one asked for {host}.")
        return call(*arguments, **options)

    checked.refusals = REFUSED
    return checked


def _host(address):
    return address[0] if isinstance(address, tuple) else None  # a Unix socket's is a path


def _is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


if __name__ == "__main__":
    sys.modules["kernel_guard"] = sys.modules["__main__"]
    guard(socket)
    # HoloViews imports nbformat, whose validator spends seconds on this optional grammar of URLs.
    sys.modules["rfc3987_syntax"] = None

    from ipykernel.kernelapp import launch_new_instance

    launch_new_instance()
