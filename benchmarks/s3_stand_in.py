"""Run a command while a folder is served on loopback as the bucket `data`, read-only.

    python -m benchmarks.s3_stand_in FOLDER MILLISECONDS COMMAND...

Each request waits so long for its reply. The command's environment points S3 clients here, and
ENDPOINT in its words becomes the address. The last line of standard error counts what was sent.
It knows just enough of S3 to be quick: moto would itself be the bottleneck.
"""

import asyncio
import os
import re
import sys
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape

_PAGE = 1000


class Bucket:
    def __init__(self, folder: Path, delay: float) -> None:
        self._folder, self._delay = folder, delay
        files = (path for path in folder.rglob("*") if path.is_file())
        self._sizes = dict(sorted((str(p.relative_to(folder)), p.stat().st_size) for p in files))
        self.requests = self.sent = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ended = (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError)
        with closing(writer), suppress(*ended):
            while request := (await reader.readuntil(b"\r\n\r\n")).decode():
                await asyncio.sleep(self._delay)
                status, headers, body = self._answer(request)
                headers.setdefault("Content-Length", len(body))
                lines = [f"HTTP/1.1 {status}", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
                reply = "\r\n".join(lines).encode() + body
                self.requests, self.sent = self.requests + 1, self.sent + len(reply)
                writer.write(reply)
                await writer.drain()

    def _answer(self, request: str) -> tuple[str, dict, bytes]:
        method, target, _ = request.split(" ", 2)
        path, _, query = target.partition("?")
        key = unquote(path).removeprefix("/data").lstrip("/")
        if not key:
            return "200 OK", {}, self._listing(dict(parse_qsl(query))).encode()
        if (size := self._sizes.get(key)) is None:
            return "404 Not Found", {}, b""
        headers = {"ETag": '"1"', "Accept-Ranges": "bytes"}
        if method == "HEAD":
            return "200 OK", headers | {"Content-Length": size}, b""
        asked = re.search(r"(?i)\nrange: bytes=(\d+)-(\d*)", request)
        start, last = (int(asked[1]), int(asked[2] or size)) if asked else (0, size)
        with (self._folder / key).open("rb") as file:
            body = os.pread(file.fileno(), last + 1 - start, start)
        if not asked:
            return "200 OK", headers, body
        headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{size}"
        return "206 Partial Content", headers, body

    def _listing(self, query: dict[str, str]) -> str:
        prefix, entries = query.get("prefix", ""), {}
        for key in (key for key in self._sizes if key.startswith(prefix)):
            name, slash, _ = key[len(prefix) :].partition("/")
            if slash and query.get("delimiter"):
                folder = escape(f"{prefix}{name}/")
                entries[f"<CommonPrefixes><Prefix>{folder}</Prefix></CommonPrefixes>"] = None
            else:
                fields = f'<Key>{escape(key)}</Key><Size>{self._sizes[key]}</Size><ETag>"1"</ETag>'
                entries[f"<Contents>{fields}</Contents>"] = None
        start = int(query.get("continuation-token", 0))
        stop = start + int(query.get("max-keys", _PAGE))
        more = (
            f"<IsTruncated>true</IsTruncated><NextContinuationToken>{stop}</NextContinuationToken>"
        )
        page = "".join(list(entries)[start:stop])
        return f"<ListBucketResult>{more * (stop < len(entries))}{page}</ListBucketResult>"


async def main(folder: str, milliseconds: str, *command: str) -> int:
    bucket = Bucket(Path(folder), float(milliseconds) / 1000)
    server = await asyncio.start_server(bucket.serve, "127.0.0.1", backlog=512)
    endpoint = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS")}
    environment |= {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    words = [word.replace("ENDPOINT", endpoint) for word in command]
    code = await (await asyncio.create_subprocess_exec(*words, env=environment)).wait()
    print(f"requests and bytes sent: {bucket.requests} {bucket.sent}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(asyncio.run(main(*sys.argv[1:])))
