#!/usr/bin/env python3
"""usage: describe_release.py PROGRAM COMMIT

Lists what PROGRAM, the build of COMMIT, offers, and what it reports on the recordings. The files go to
tests/fixtures/COMMIT, which must already hold the recordings. main.rs says how the tests use them.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PROGRAM = str(Path(sys.argv[1]).resolve())
COMMIT = sys.argv[2]
ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "tests/fixtures" / COMMIT
RECORDINGS = ["../version-1.jsonl", "live.jsonl", "torn.jsonl", "vrr.jsonl"]

# Values to offer to each flag that names no choices. Those that the release accepts are listed.
SAMPLES = [
    "3",
    "10",
    "2,3",
    "2ms",
    "2ms,3ms",
    "59.94Hz",
    "60000/1001",
    "1280x720@60",
    "48-144",
    "20ms@1%",
    "25ms@2s,5ms@4s",
    "late>1%",
]
FAULT_FORMS = ["{}", "{}@2%", "{}=5ms", "{}=5ms@2%", "{}=100ppm", "{}=120Hz@2s"]
# Positional arguments, hidden aliases and spellings, none of which the completion script names.
UNLISTED = [
    "report run.jsonl|-",
    "compare a.jsonl b.jsonl",
    "install-layer --remove",
    "run --vrr",
    "demo --vrr",
    "run --mode 1280x720|1280X720|@144",
    "run --latch-lead 0|500ns|500us|500µs|0.5ms|1s|1sec|1m|1min|1h",
    "sim --content-rate 24fps",
    "sim --present-mode FIFO_RELAXED",
    "sim --inject LATE_WAKE|slow-cpu,slow-gpu",
    "report --fail-on late>=1|late<=1|late==1|late!=1|late<1|late=1|fps<60fps|latency_ms.p99>20ms",
    "report --fail-on surfaces.late>1|surfaces.0.late>1|surfaces[0].late>1",
]
VERDICT_KEYS = ["on_target", "early", "late", "missed_target", "stuttered", "uneven", "pauses", "causes"]
# Wording, and figures that only elaborate on the verdicts.
UNCHECKED_KEYS = ["verdict", "advice", "worst", "cause_amounts_ms"]
FAULTS = "--inject slow-cpu=30ms@10%,missed-flip@10%"
JSON_COMMANDS = [
    [f"report {recording} --format json" for recording in RECORDINGS],
    [
        f"report {recording} --frame {frame} --format json"
        for recording, frame in [(RECORDINGS[0], 8), ("live.jsonl", 0), ("torn.jsonl", 2)]
        + [("vrr.jsonl", frame) for frame in range(1, 5)]
    ],
    [f"sim --frames 40 --pacer locked {FAULTS} --format json", "sim --frames 9 --vrr 48-144 --format json"],
    ["sim --frames 20 --cpu 2ms --images 2,3 --format json"],
    [
        f"sim --frames 40 --pacer locked {FAULTS},rate=50@100ms -o -",
        "sim --frames 9 --cpu 7ms --present-mode immediate -o -",
        "sim --frames 9 --vrr 48-144 -o -",
    ],
]


def run(*words, **options):
    return subprocess.run(
        [PROGRAM, *words], check=False, cwd=FOLDER, capture_output=True, text=True, **options
    )


def accepts(*words):
    return run(*words, "--help").returncode == 0


def choices_in_error(*words):
    """The choices that the release names when it refuses `words`."""
    found = re.search(r"(?:one of|possible values:|it has) ([\w, -]+?)(?:\]| \(see)", run(*words).stderr)
    return found[1].split(", ") if found else []


def values_of(subcommand, flag):
    def accepted(values):
        return [value for value in values if accepts(subcommand, flag, value)]

    if accepted(["anything"]):
        return ["anything"]
    names = [] if flag == "--fail-on" else choices_in_error(subcommand, flag, "anything")
    if flag == "--inject":
        return accepted(form.format(name) for name in names for form in FAULT_FORMS)
    return accepted([*names, names[0].upper(), ",".join(names[:2])] if names else SAMPLES)


def command_lines():
    """From the completion script, which has hidden flags too."""
    script = run("completions", "bash").stdout
    options = dict(re.findall(r'flipscope(\w*)\)\n\s+opts="(.*)"', script))
    subcommands = [word for word in options[""].split() if not word.startswith("-") and word != "help"]
    yield "|".join(word for word in options[""].split() if word != "help")
    yield "help " + "|".join(subcommands)
    yield "completions " + "|".join(choices_in_error("completions", "anything"))
    for subcommand in subcommands:
        for flag in options["__subcmd__" + subcommand.replace("-", "__subcmd__")].split():
            if not flag.startswith("-"):
                continue
            if (
                flag in ["-h", "--help"]
                or "unexpected value" in run(subcommand, f"{flag}=anything", "--help").stderr
            ):
                yield f"{subcommand} {flag}"
            else:
                values = values_of(subcommand, flag)
                assert values, f"{subcommand} {flag} accepts none of the samples"
                yield f"{subcommand} {flag} {'|'.join(values)}"
    for line in UNLISTED:
        *words, last = line.split()
        assert all(accepts(*words, word) for word in last.split("|")), line
        yield line


def metrics(key):
    """The keys at or below `key` that --fail-on takes."""
    if key and accepts("report", "--fail-on", f"{key}>1"):
        return [key]
    prefix = f"{key}." if key else ""
    children = choices_in_error("report", "--fail-on", f"{prefix}anything>1")
    return [metric for child in children for metric in metrics(prefix + child)]


def variables():
    reads = r'(var|var_os|variable|is_set|inherited)\((command, )?"[A-Z_]+"|"FLIPSCOPE_(NO_)?LAYER"'
    found = subprocess.check_output(["git", "grep", "-ohE", reads, COMMIT, "--", "src"], cwd=ROOT, text=True)
    return sorted(set(re.findall(r'"([A-Z_]+)"', found)))


def keys(value, path=""):
    """The same lines as `collect_keys` in outputs.rs."""
    names = {dict: "object", list: "array", str: "string", bool: "boolean", int: "integer", float: "float"}
    if path:
        yield f"{path} {names.get(type(value), 'null')}"
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    if isinstance(value, dict):
        by_data = path.endswith((".causes", ".cause_amounts_ms", ".cadence"))
        for name, item in value.items():
            yield from keys(item, f"{path}.{'*' if by_data else name}")


def keys_in(text):
    if text.startswith('{"type"'):
        return {key for entry in map(json.loads, text.splitlines()) for key in keys(entry, entry["type"])}
    return set(keys(json.loads(text)))


def json_keys():
    for commands in JSON_COMMANDS:
        yield from (f"$ {command}" for command in commands)
        yield from sorted({key for command in commands for key in keys_in(run(*command.split()).stdout)})
        yield ""


def probe_keys():
    def probe(*options):
        with tempfile.TemporaryDirectory() as runtime:
            session = ["run", "--backend", "headless", "--mode", "320x240@100", "-o", "/dev/null", "--"]
            client = [PROGRAM, "probe", "--format", "json", *options]
            return run(*session, *client, env=os.environ | {"XDG_RUNTIME_DIR": runtime}).stdout

    everything = json.loads(probe("--frames", "10"))["results"]
    assert all(result["status"] != "inconclusive" for result in everything), everything
    for name in [everything[0]["name"], *(result["name"] for result in everything if "values" in result)]:
        found = keys_in(probe("--frames", "10", "--only", name))
        yield from [f"$ probe --format json --frames 10 --only {name}", *sorted(found), ""]


def write(name, lines):
    (FOLDER / name).write_text("\n".join(lines).rstrip() + "\n")


write("command-lines.txt", command_lines())
write("metrics.txt", [metric for key in ["", "recording", "worst.0", "worst.4"] for metric in metrics(key)])
write("variables.txt", variables())
write("json-keys.txt", json_keys())
write("probe-keys.txt", probe_keys())
write("csv-columns.txt", run("report", "live.jsonl", "--format", "csv").stdout.split("\n")[0].split(","))
for recording in RECORDINGS:
    summary = json.loads(run("report", recording, "--format", "json").stdout)
    verdicts = [{key: surface.pop(key) for key in VERDICT_KEYS} for surface in summary["surfaces"]]
    for surface in summary["surfaces"]:
        for key in UNCHECKED_KEYS:
            del surface[key]
    write(f"{Path(recording).stem}.figures.json", [json.dumps(summary, indent=2)])
    write(f"{Path(recording).stem}.verdicts.json", [json.dumps({"surfaces": verdicts}, indent=2)])
