"""`cdn-controller import-logs`: access logs to a trace for `simulate`."""

import argparse
import gzip
import sys
from datetime import UTC, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from controller.agents.access.log_settings import JsonKeys, Logs, Rule
from controller.agents.access.settings import AccessSettings
from controller.agents.access.sources.logs import summary
from controller.agents.access.sources.logs.importer import Importer
from controller.base.names import check_name
from controller.cli._types import seconds
from controller.cli.agent import name
from controller.errors import InputError, OperationError
from controller.formats.documents import load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="[NODE=]FILE", help="plain or gzipped; - is standard input")
    add("--node", type=name, metavar="NAME", help="the access node of files that name none")
    add(
        "--map",
        type=_rule,
        action="append",
        default=[],
        metavar="[HOST][/PREFIX]=CONTENT",
        help="count these requests for CONTENT; without any, HAProxy's backend is the content",
    )
    add(
        "--json-key",
        type=_json_key,
        action="append",
        default=[],
        metavar="FIELD=KEY",
        help="where JSON lines keep their time, host or path",
    )
    add("--log-format", metavar="FORMAT", help="nginx's log_format, for lines in no known format")
    add("--bytes", action="store_true", help="add a column with the bytes of the responses")
    add("--config", type=Path, metavar="FILE", help="take rules and keys from an access agent's")
    add("--period", type=seconds, default=10.0, help="the sample_period of the trace (10s)")
    add("--timezone", type=_zone, default=UTC, metavar="ZONE", help="of times that name none (UTC)")
    add("--output", "-o", type=Path, metavar="FILE", help="instead of stdout; .gz compresses")


def main(args: argparse.Namespace) -> int:
    if not 0.01 <= args.period <= 86400:
        raise InputError("--period must be between 10ms and 1d")
    if args.output:
        _check_output(args.output)
    settings = (load_model(args.config, AccessSettings).logs if args.config else None) or Logs()
    importer = Importer(
        Logs(
            rules=[*args.map, *settings.rules],
            json_keys=settings.json_keys.model_copy(update=dict(args.json_key)),
            log_format=args.log_format or settings.log_format,
        ),
        args.period,
        args.timezone,
        sizes=args.bytes,
    )
    for node, source in _sources(args.logs, args.node, args.output):
        importer.read(node, source)

    outliers = importer.remove_outliers()
    for line in summary.skipped_lines(importer):
        print(line, file=sys.stderr)
    if not importer.requests().total():
        raise InputError(summary.why_nothing(importer))
    _write(importer, args.output)
    for line in (*summary.doubts(importer, outliers), *summary.understood(importer, outliers)):
        print(line, file=sys.stderr)
    return 0


def _sources(words: list[str], default: str | None, output: Path | None) -> list[tuple[str, str]]:
    sources: dict[Path, tuple[str, str]] = {}
    for word in words:
        node, named, source = word.partition("=")
        if not named or "/" in node or Path(word).exists():
            if default is None:
                raise InputError(f"which access node is {word} from? Give --node or NODE={word}")
            node, source = default, word
        try:
            check_name(node)
            path = Path(source).resolve()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{word}: {error}") from None
        if path in sources:
            raise InputError(f"{source} is given twice, and would count twice")
        if output and path == output.resolve():
            raise InputError(f"--output would overwrite the log {source}")
        sources[path] = node, source
    return list(sources.values())


def _check_output(path: Path) -> None:
    """Reading the logs can take minutes, so a mistyped path is not left to the write."""
    try:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"--output: {path} is not a file in a folder that exists")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _write(importer: Importer, path: Path | None) -> None:
    if path is None:
        return importer.write(sys.stdout)
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "wt", encoding="utf-8") as file:
            importer.write(file)
    except OSError as error:
        raise OperationError(f"cannot write {path}: {error.strerror}") from None


def _rule(text: str) -> Rule:
    where, found, content = text.rpartition("=")
    host, slash, path = where.partition("/")
    try:
        if found:
            return Rule(content=name(content), host=host or None, prefix=slash + path)
    except ValidationError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not like /video/=video or img.example.com=images"
    )


def _json_key(text: str) -> tuple[str, str]:
    field, _, key = text.partition("=")
    if field not in JsonKeys.model_fields or not key:
        raise argparse.ArgumentTypeError(f"{text!r} is not time=KEY, host=KEY or path=KEY")
    return field, key


def _zone(text: str) -> tzinfo:
    try:
        return UTC if text.upper() == "UTC" else ZoneInfo(text)
    except (LookupError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a zone such as Europe/Paris") from None
