"""The TF_CONFIG variable. TensorFlow answers a faulty one with a traceback, or by waiting for ever."""

import json
import re

from drkrnet_tf.errors import InputError

_EXAMPLE = '{"cluster": {"worker": ["first:2222", "second:2222"]}, "task": {"type": "worker", "index": 0}}'


def read_cluster(text: str | None) -> list[str]:
    """The workers' addresses, or none where there is only this one."""
    try:
        config = json.loads(text or "{}")
        cluster, task = config.get("cluster", {}), config.get("task", {})
        addresses = [address for job in cluster.values() for address in job]
        kind, index = task.get("type"), int(task.get("index", 0))
        listed = 0 <= index < len(cluster.get(kind, ()))
    except (ValueError, TypeError, AttributeError) as error:
        raise _refusal("is not JSON with a cluster and a task") from error
    if len(addresses) < 2:
        return []
    if set(cluster) - {"chief", "worker"} or len(cluster.get("chief", ())) > 1:
        raise _refusal('may list only "worker" tasks and one "chief"')
    if not all(re.fullmatch(r".+:\d{1,5}", str(address)) for address in addresses):
        raise _refusal("has an address that is not HOST:PORT")
    if len(set(addresses)) < len(addresses):
        raise _refusal("gives two workers one address")
    if not listed:
        raise _refusal(f"gives this process a task that is not in its cluster ({kind} {index})")
    return addresses


def _refusal(fault: str) -> InputError:
    return InputError(f"TF_CONFIG {fault}. Unset it, or write it like this: {_EXAMPLE}")
