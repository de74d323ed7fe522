#!/usr/bin/env python3
"""Write a folder's files from its blobs, with no part of walrusd. It needs the stock age for an encrypted one.

usage: recover-folder.py BLOBS FOLDER_ID OUT [IDENTITY]

BLOBS is a directory with each blob under its ID, and OUT must not exist. Links are named and left out, and times
and permissions are not set. folders.md and encryption.md have the format.
"""
import base64, functools, hashlib, io, os, struct, subprocess, sys

if len(sys.argv) not in (4, 5):
    sys.exit(__doc__)
blobs, folder_id, out, *identity = sys.argv[1:]


@functools.lru_cache(maxsize=4)
def blob(name):
    with open(os.path.join(blobs, name), "rb") as file:
        data = file.read()
    if not data.startswith(b"age-encryption.org/v1\n"):
        return data
    if not identity:
        sys.exit("the folder is encrypted; give the file that `walrus identity` prints")
    return subprocess.run(["age", "-d", "-i", identity[0]], input=data, stdout=subprocess.PIPE, check=True).stdout


def take(layout):
    return struct.unpack(">" + layout, manifest.read(struct.calcsize(">" + layout)))


def text():
    return manifest.read(*take("H"))


def items(layout):
    return [take(layout) for _ in range(*take("I"))]


manifest = io.BytesIO(blob(folder_id))
magic, version, head_size = take("8sII28x")
if magic not in (b"\x89WALDIR\n", b"\x89WALAGE\n") or version != 1:
    sys.exit("that is no manifest of version 1")
text(), take("12x")  # the folder's name and totals
packs = [base64.urlsafe_b64encode(pack).decode().rstrip("=") for pack, _ in items("32sI")]
manifest.seek(head_size)

names, failed = [], False
for _ in range(*take("I")):
    kind, depth = take("BH14x")
    name = os.fsdecode(text())
    if depth and (name in ("", ".", "..") or os.path.basename(name) != name):
        sys.exit(f"the name {name!r} is not allowed")
    names[depth:] = [name]
    path = os.path.join(out, *names[1:])
    if kind == 1:
        os.mkdir(path)
    elif kind == 3:
        print(f"left out the link {path!r} to {os.fsdecode(text())!r}", file=sys.stderr)
    else:
        chunks, file = items("32sIII"), open(path, "xb")
        try:
            with file:
                for digest, pack, offset, length in chunks:
                    chunk = blob(packs[pack])[offset : offset + length]
                    if hashlib.sha256(chunk).digest() != digest:
                        raise ValueError("its pack does not hold what the manifest says")
                    file.write(chunk)
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            os.remove(path)
            print(f"cannot give back {path!r}: {error}", file=sys.stderr)
            failed = True
sys.exit(failed)
