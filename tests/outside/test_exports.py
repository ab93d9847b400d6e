"""Reads the CSV and Perfetto exports back, and checks them against the recording's own lines."""

import csv
import io
import json
import os
import subprocess
import unittest
from collections import defaultdict

from perfetto.protos.perfetto.trace import perfetto_trace_pb2 as pb

BOOTTIME_OFFSET = 5_000_000_000
NAME = '=HYPERLINK("x"),\n\x1b[2J;@two'


def flipscope(*words, stdin=None):
    command = [os.environ["FLIPSCOPE"], *words]
    return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout


def simulate(options):
    """Simulates a deep queue with faults, so that stages overlap and some frames miss."""
    options += " --frames 600 --cpu 3ms --gpu 9ms --images 4 --inject slow-cpu=80ms@2%,missed-flip@2%"
    lines = flipscope("sim", "-o", "-", *options.split()).splitlines()
    entries = [json.loads(line) for line in lines]
    entries[0]["boottime_offset"] = BOOTTIME_OFFSET
    for entry in entries:
        if entry["type"] == "surface":
            entry.update(app=NAME, title="-1+1", pid=77)
    return entries


def export(entries, format_name):
    recording = "\n".join(map(json.dumps, entries)).encode()
    return flipscope("report", "-", "--format", format_name, stdin=recording)


def frames_of(entries):
    return [entry for entry in entries if entry["type"] == "frame"]


class Csv(unittest.TestCase):
    def test_presentmon_columns_follow_from_the_recording(self):
        entries = simulate("--present-mode mailbox")
        rows = list(csv.DictReader(io.StringIO(export(entries, "csv").decode()), strict=True))
        self.assertEqual(len(rows), 600)
        self.assertIn("replaced", {row["Cause"] for row in rows})
        previous = shown = None
        for frame, row in zip(frames_of(entries), rows):
            flip = frame.get("flip")
            held = flip - shown["flip"] if flip and shown else None
            expected = {
                "TimeInMs": frame["present"] - entries[0]["start"],
                "MsBetweenPresents": frame["present"] - previous["present"] if previous else None,
                "MsUntilDisplayed": flip - frame["present"] if flip else None,
                "MsBetweenDisplayChange": held,
                "MsAnimationError": frame["animation"] - shown["animation"] - held
                if held and shown
                else None,
            }
            found = {name: None if row[name] == "NA" else round(float(row[name]) * 1e6) for name in expected}
            self.assertEqual(found, expected)
            previous = frame
            if flip:
                shown = frame

    def test_names_are_not_formulas(self):
        row = next(csv.DictReader(io.StringIO(export(simulate(""), "csv").decode())))
        self.assertEqual(row["Application"], "'=HYPERLINK(\"x\"),\\n\\u{1b}[2J;'@two")
        self.assertEqual((row["Title"], row["ProcessID"]), ("'-1+1", "77"))


def evidence(start):
    """Entries for a thread that compiled for 5 ms, was then seen blocked twice and running once."""
    ms = 1_000_000
    counters = dict.fromkeys(["cpu_time", "system_time", "runqueue_time", "sleeps", "io_bytes"], 0)
    thread = {"id": 78, "name": NAME, **counters}
    samples = [(6, "blocked"), (8, "blocked"), (10, "running")]
    common = {"pid": 77, "thread": 78}
    return [
        {"type": "calls", **common, "kind": "pipeline", "begin": start, "end": start + 5 * ms, "busy": ms},
        *(
            {"type": "sample", "pid": 77, "time": start + time * ms, "threads": [thread | {"state": state}]}
            for time, state in samples
        ),
        {
            "type": "stack",
            **common,
            "time": start + 10 * ms,
            "functions": ["memcpy", "save"],
            "in_libraries": 1,
        },
        {"type": "gpu_work", "surface": 1, "present": start, "begin": start, "duration": 3 * ms, "busy": ms},
    ]


class Perfetto(unittest.TestCase):
    def setUp(self):
        self.entries = simulate("--pacer locked --interval 1")
        self.entries[-1:-1] = evidence(self.entries[0]["start"])
        data = export(self.entries, "perfetto")
        self.trace = pb.Trace.FromString(data)
        self.trace.DiscardUnknownFields()
        self.assertEqual(self.trace.ByteSize(), len(data), "a field is unknown to Perfetto")
        self.tracks = {}
        self.events = []
        for packet in self.trace.packet:
            if packet.HasField("track_descriptor"):
                self.tracks[packet.track_descriptor.uuid] = packet.track_descriptor
            elif packet.HasField("track_event"):
                self.assertEqual(packet.timestamp_clock_id, pb.BUILTIN_CLOCK_MONOTONIC)
                track = self.tracks[packet.track_event.track_uuid]
                self.assertEqual(
                    track.HasField("counter"), packet.track_event.type == pb.TrackEvent.TYPE_COUNTER
                )
                self.events.append((packet.timestamp, track.name, packet.track_event))

    def test_the_clock_is_tied_to_boottime(self):
        clocks = {clock.clock_id: clock.timestamp for clock in self.trace.packet[0].clock_snapshot.clocks}
        self.assertEqual(
            clocks[pb.BUILTIN_CLOCK_BOOTTIME] - clocks[pb.BUILTIN_CLOCK_MONOTONIC], BOOTTIME_OFFSET
        )

    def test_slices_of_a_track_never_overlap(self):
        depth: dict[int, int] = defaultdict(int)
        for _, _, event in sorted(self.events, key=lambda event: event[0]):
            step = {pb.TrackEvent.TYPE_SLICE_BEGIN: 1, pb.TrackEvent.TYPE_SLICE_END: -1}.get(event.type, 0)
            depth[event.track_uuid] += step
            self.assertIn(depth[event.track_uuid], (0, 1))
        self.assertEqual(set(depth.values()), {0})
        self.assertGreater([track.name for track in self.tracks.values()].count("queue"), 1)

    def test_a_flow_joins_each_frame_from_acquire_to_flip(self):
        flows = defaultdict(list)
        for time, track, event in self.events:
            for flow in [*event.flow_ids, *event.terminating_flow_ids]:
                flows[flow].append((track, time))
        begins = {"acquire": "acquire_begin", "app": "input", "gpu": "present", "queue": "ready"}
        begins |= {"compose": "latch", "flip": "submit", "on screen": "flip"}
        expected = [
            [(track, frame[key]) for track, key in begins.items()] for frame in frames_of(self.entries)
        ]
        self.assertEqual(list(flows.values()), expected)

    def test_calls_thread_states_stacks_and_gpu_work_have_tracks(self):
        found = defaultdict(list)
        for time, track, event in self.events:
            if track.startswith(("thread", "GPU")):
                found[track].append((event.name, (time - self.entries[0]["start"]) / 1e6))
        expected = {
            "thread 78: Vulkan calls": [("pipeline", 0), ("", 5)],
            "thread 78: state while overdue": [("blocked", 6), ("", 8), ("running", 10), ("", 10.1)],
            "thread 78: stacks": [("save", 10)],
            "GPU work": [("GPU work", 0), ("", 3)],
        }
        self.assertEqual(found, expected)

    def test_misses_are_those_of_the_summary(self):
        causes: dict[str, int] = defaultdict(int)
        for _, track, event in self.events:
            if track == "misses":
                causes[event.name] += 1
        self.assertIn("flip_late", causes)
        self.assertEqual(causes, json.loads(export(self.entries, "json"))["surfaces"][0]["causes"])
