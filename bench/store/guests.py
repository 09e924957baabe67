# SPDX-License-Identifier: GPL-2.0-or-later
"""Boots three guests, gives each its data, and keeps a copy of its memory."""

import gzip
import hashlib
import json
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Callable, Iterator

from tests.lib import Harness, Image
from tests.lib.base import CACHE, MIB, run
from tests.lib.direct import Guest
from tests.lib.machine import ram_files

GUEST_MIB = 224
TIMEOUT = 1800

DICTIONARY = Path("/usr/share/dictd/gcide.dict.dz")
PICTURES = [Path("/usr/share/backgrounds/mate"), Path("/usr/share/backgrounds/gnome")]


def prose(rng: random.Random, shortest: int, longest: int) -> Iterator[str]:
    """Pieces of an English dictionary. None comes twice, and none has the file's indentation."""
    text = " ".join(gzip.decompress(DICTIONARY.read_bytes()).decode("ascii", "ignore").split())
    start = 0
    while (end := start + rng.randint(shortest, longest)) <= len(text):
        yield text[start:end]
        start = end


def boot(harness: Harness, disk: Path, *programs: str) -> Guest:
    # Freed pages become zeros, so that what was only passing through is not measured.
    image = Image(modules=["crc32c_generic", "ext4"], programs=programs, append="init_on_free=1")
    return harness.guest(memory_mib=GUEST_MIB, image=image, disks=[disk])


def mount(harness: Harness, files: Path, *programs: str) -> Guest:
    disk = harness.disk(256)
    run(["/sbin/mkfs.ext4", "-q", "-d", files, disk])
    guest = boot(harness, disk, *programs)
    guest.run("mkdir /data && mount -t ext4 /dev/vda /data")
    return guest


def redis(harness: Harness) -> Guest:
    """Posts as JSON documents."""
    rng = random.Random(1)
    files = harness.new_directory("files")
    with (files / "commands").open("wb") as commands:
        for number, body in enumerate(prose(rng, 100, 700)):
            key = f"post:{rng.getrandbits(48):012x}"
            value = json.dumps({"id": number, "author": f"user{rng.randrange(50_000)}",
                                "created": 1_700_000_000 + rng.randrange(10**7),
                                "likes": int(rng.paretovariate(1)), "body": body})
            commands.write(f"*3\r\n$3\r\nSET\r\n${len(key)}\r\n{key}\r\n"
                           f"${len(value)}\r\n{value}\r\n".encode())
    guest = mount(harness, files, "redis-server", "redis-cli")
    guest.run("redis-server --port 0 --unixsocket /tmp/redis --save '' --daemonize yes && "
              "until redis-cli -s /tmp/redis ping; do sleep 1; done && "
              "redis-cli -s /tmp/redis --pipe </data/commands && umount /data", TIMEOUT)
    return guest


def sql(harness: Harness) -> Guest:
    """A shop's orders in SQLite, with tables and indexes read into the guest's file cache."""
    rng = random.Random(2)
    files = harness.new_directory("files")
    orders = ((number, rng.randrange(40_000), rng.randrange(200_000), rng.randint(1, 50),
               round(rng.uniform(1, 2000), 2), rng.choice(["open", "paid", "shipped", "returned"]),
               f"20{rng.randint(18, 25)}-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}", comment)
              for number, comment in enumerate(prose(rng, 20, 110)))
    with closing(sqlite3.connect(files / "shop.db")) as database, database:
        database.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY, customer, part, quantity, "
                         "price, state, day, comment)")
        database.execute("CREATE INDEX by_customer ON orders (customer, day)")
        database.execute("CREATE INDEX by_part ON orders (part)")
        database.executemany("INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?)", orders)
    guest = mount(harness, files, "sqlite3")
    guest.run("sqlite3 /data/shop.db 'SELECT state, sum(price) FROM orders GROUP BY state; "
              "SELECT count(DISTINCT customer) FROM orders; "
              "SELECT count(DISTINCT part) FROM orders'", TIMEOUT)
    return guest


def media(harness: Harness) -> Guest:
    """JPEG, PNG and WebP pictures in the guest's file cache."""
    files = harness.new_directory("files")
    for directory in PICTURES:
        shutil.copytree(directory, files / directory.name, symlinks=True)
    guest = mount(harness, files)
    guest.run("find /data -type f -exec cat {} + >/dev/null", TIMEOUT)
    return guest


GUESTS: dict[str, Callable[[Harness], Guest]] = {"redis": redis, "sql": sql, "media": media}


def memory_of(name: str) -> Path:
    """Cached by the text of this file."""
    key = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    path = CACHE / "memory" / f"{name}-{key}"
    if not path.exists():
        print(f"capturing the memory of the {name} guest", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        with Harness() as harness:
            guest = GUESTS[name](harness)
            guest.pause()
            (ram,) = ram_files(guest.pid)
            shutil.copyfile(ram, path.with_suffix(".new"))
        assert path.with_suffix(".new").stat().st_size == GUEST_MIB * MIB
        path.with_suffix(".new").rename(path)
    return path
