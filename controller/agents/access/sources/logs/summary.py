"""What `import-logs` says that it understood."""

from collections.abc import Iterator

from controller.agents.access.sources.logs.importer import NO_RULE, Importer, Outlier
from controller.agents.access.sources.logs.keyed_formats import FORMATS
from controller.base.durations import format_duration

_OUTLIERS_SHOWN = 5
_NO_HOSTS = "no line names a host; --log-format or --json-key host=KEY says where it is"


def skipped_lines(importer: Importer) -> Iterator[str]:
    for reason, skipped in importer.skipped.items():
        yield f"warning: skipped {_some(skipped.lines, 'line')}: {reason}; first at {skipped.first}"


def understood(importer: Importer, outliers: list[Outlier]) -> Iterator[str]:
    requests = importer.requests()
    counted = sum(requests.values())
    skipped = sum(skipped.lines for skipped in importer.skipped.values())
    skipped += sum(outlier.requests for outlier in outliers if outlier.left_out)
    start, end = map(importer.iso_time, importer.span())
    headers = f", {importer.remarks:,} of headers or remarks" if importer.remarks else ""
    yield f"format: {_formats(importer)}"
    yield f"time: {start} to {end}, in samples of {format_duration(importer.period)}"
    lines = counted - importer.repeats + skipped + importer.remarks
    yield f"lines: {lines:,} read, {skipped:,} skipped{headers}"
    for match, count in requests.items():
        yield f"  {match.rule}: {_some(count, 'request')}"
    yield f"requests counted: {counted:,}"


def doubts(importer: Importer, outliers: list[Outlier]) -> Iterator[str]:
    for outlier in outliers[:_OUTLIERS_SHOWN]:
        yield (
            f"warning: {outlier.place}: {importer.iso_time(outlier.time)} is "
            f"{_some(round(outlier.distance / 86400), 'day')} from the rest; "
            f"{'left out' if outlier.left_out else 'kept'}: {_some(outlier.requests, 'request')}"
        )
    if outliers[_OUTLIERS_SHOWN:]:
        yield f"warning: {len(outliers) - _OUTLIERS_SHOWN:,} more times are far from the rest"
    for source in importer.repeated_hour:
        yield (
            f"warning: {source}: the clocks went back, so some times have two readings; "
            "they were told apart by the order of the lines"
        )
    for match, count in importer.requests().items():
        if not count:
            by_host = not match.rule.startswith(("/", "=", "backend "))
            cause = f": {_NO_HOSTS}" if by_host and not importer.names_hosts else ""
            yield f"warning: the rule {match.rule} met no request{cause}"
    if importer.lacks_sizes():
        yield "warning: some lines give no size, so the bytes of their samples are left blank"


def why_nothing(importer: Importer) -> str:
    """The first line, and the formats and flags that might fit it."""
    if not importer.skipped:
        return "no request was counted: no lines" + " but headers" * bool(importer.remarks)
    reason, skipped = next(iter(importer.skipped.items()))
    if NO_RULE in importer.skipped:
        skipped = importer.skipped[NO_RULE]
        advice = f"The format is {_formats(importer)}, but "
        if not importer.rules.contents:
            advice += "only HAProxy's logs need no --map; try --map /=CONTENT"
        else:
            advice += "no --map fits" + ("" if importer.names_hosts else f", and {_NO_HOSTS}")
    elif importer.formats:
        advice = f"The format is {_formats(importer)}; name the contents with --map"
    elif "JSON" in reason or '{"' in skipped.first:
        known = ", ".join(format.name for format in FORMATS)
        advice = (
            f"JSON is read as that of {known}, nginx or Envoy. For other keys, give "
            "--json-key path=KEY, time=KEY and host=KEY"
        )
    else:
        advice = (
            "The known formats are common and combined, HAProxy's httplog, Envoy, Squid, AWS load "
            "balancer, S3, JSON, and W3C below its #Fields line. Describe any other in nginx's "
            "terms, as in --log-format '$time_iso8601 $host \"$request\" $status $bytes_sent'"
        )
    return f"no request was counted. The first line is {skipped.first}\n{advice}"


def _formats(importer: Importer) -> str:
    if len(importer.formats) == 1:
        return next(iter(importer.formats))
    return ", ".join(f"{name} ({_some(lines, 'line')})" for name, lines in importer.formats.items())


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
