// Unpacks what mod.rs put into the page. All times are milliseconds since the recording's start.

/** @typedef {{count: number, p50: ?number, p99: ?number, max: ?number}} Stats */
/** @typedef {{frame: number, time_s: number, late_ms: number, cause: string, stack?: string[]}} WorstFrame */
/** @typedef {{cause: string, reason: ?string, place: ?string, frames: WorstFrame[]}} HitchGroup */
/** @typedef {{groups: HitchGroup[], patterns: string[], bound: ?string}} Findings */
/**
 * @typedef {object} SurfaceSummary
 * @property {?number} id
 * @property {?string} title
 * @property {string} verdict
 * @property {number} presented
 * @property {number} discarded
 * @property {number} targeted
 * @property {number} on_target
 * @property {number} late
 * @property {number} early
 * @property {number} generated
 * @property {?number} fps
 * @property {?number} application_fps
 * @property {?number} fps_low_1
 * @property {?number} fps_low_01
 * @property {?number} stutter_share
 * @property {?object} final_freeze
 * @property {Stats} latency_ms
 * @property {Stats} frame_time_ms
 * @property {Stats} animation_error_ms
 * @property {Stats} generated_spacing_error_ms
 * @property {Stats} input_latency_ms
 * @property {Record<string, Stats>} stages_ms
 * @property {WorstFrame[]} worst
 * @property {string[]} advice
 */
/**
 * @typedef {object} Facts
 * @property {{surfaces: SurfaceSummary[], recording: {lowest_refresh_hz: ?number, warnings: string[], fallbacks: Record<string, string>}}} summary
 * @property {Findings[]} findings One for each surface of the summary.
 * @property {string} recorded
 * @property {{id: number, app: string, frames: number}[]} tracks
 * @property {string[]} columns
 * @property {string[]} verdicts
 * @property {{name: string, text: string, measure: string}[]} causes
 * @property {{name: string, text: string}[]} reasons
 */
/** @typedef {Float32Array | Float64Array} Column */
/** @typedef {'acquireBegin'|'acquire'|'start'|'present'|'unthrottled'|'ready'|'latch'|'submit'|'flip'|'answered'|'due'|'deadline'|'stallStart'} Moment */

/** @param {string} id */
export function element(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/** @type {Facts} */
export const facts = JSON.parse(element('facts').textContent ?? '');

/** These columns grow through the run, so they need all of a double. */
const WIDE = ['index', 'commit', 'msc'];

/**
 * The first of `count` places at which `reached` holds, or `count`.
 * @param {number} count
 * @param {(at: number) => boolean} reached
 */
export function search(count, reached) {
  let [low, high] = [0, count];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** One surface's frames, a typed array a column, with NaN for what is absent. */
export class Track {
  /**
   * @param {number} number
   * @param {Uint8Array} rows
   */
  constructor(number, rows) {
    const { id, app, frames } = facts.tracks[number];
    this.name = app || `surface ${id}`;
    this.count = frames;
    this.summary = facts.summary.surfaces.find((surface) => surface.id === id);
    this.findings = this.summary && facts.findings[facts.summary.surfaces.indexOf(this.summary)];
    const columns = facts.columns.map((name) => new (WIDE.includes(name) ? Float64Array : Float32Array)(frames));
    /** @type {Record<string, Column>} */
    this.columns = Object.fromEntries(facts.columns.map((name, at) => [name, columns[at]]));
    this.inputs = unpack(rows, number, columns);

    const { flip, start, cause, generated } = this.columns;
    this.hasGenerated = generated.includes(1);
    this.latency = Float32Array.from(flip, (time, at) => (generated[at] ? NaN : (time - start[at]) / 1000));
    this.interval = this.columns.interval.map((time) => time / 1000);
    /** The frames that have a cause, a list a cause. */
    this.misses = facts.causes.map(() => /** @type {number[]} */ ([]));
    /** For each frame, the latest that it or any before it ended; and the soonest that it or any after it began. */
    this.ends = new Float64Array(frames);
    this.begins = new Float64Array(frames);
    for (let at = 0, end = -Infinity; at < frames; at++) {
      if (cause[at] >= 0) this.misses[cause[at]].push(at);
      end = this.ends[at] = Math.max(end, this.time('answered', at), this.time('flip', at) || end);
    }
    for (let at = frames - 1, begin = Infinity; at >= 0; at--) {
      const own = Math.min(this.time('start', at), this.time('present', at));
      begin = this.begins[at] = Math.min(begin, own, this.time('acquireBegin', at) || own, this.time('stallStart', at) || own);
    }
  }

  /**
   * @param {Moment} moment
   * @param {number} at
   */
  time(moment, at) {
    return (this.columns.commit[at] + this.columns[moment][at]) / 1000;
  }

  /** @param {number} at */
  period(at) {
    return Math.max(Math.abs(this.columns.period[at]) / 1e6, 0.01);
  }

  /** @param {number} at */
  cause(at) {
    return /** @type {Facts['causes'][number] | undefined} */ (facts.causes[this.columns.cause[at]]);
  }

  /** @param {number} at */
  reason(at) {
    return /** @type {Facts['reasons'][number] | undefined} */ (facts.reasons[this.columns.reason[at]]);
  }

  /** @param {number} at */
  verdict(at) {
    return facts.verdicts[this.columns.verdict[at]];
  }

  /**
   * The first frame that ends at or after `time`.
   * @param {number} time
   */
  endingAfter(time) {
    return search(this.count, (at) => this.ends[at] >= time);
  }

  /**
   * The nearest shown frame from `at` on, going by `step`; -1 if there is none.
   * @param {number} at
   * @param {1 | -1} step
   */
  shownFrom(at, step) {
    while (at >= 0 && at < this.count && Number.isNaN(this.columns.flip[at])) at += step;
    return at < this.count ? at : -1;
  }
}

/**
 * Fills `columns` with one surface's frames, and returns the times of its inputs.
 * @param {Uint8Array} rows
 * @param {number} number
 * @param {Column[]} columns
 */
function unpack(rows, number, columns) {
  let offset = 0;
  const varint = () => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = rows[offset++];
      value += (byte & 127) * scale;
      if (!(byte & 128)) return value;
    }
  };
  /** @param {number} code */
  const step = (code) => (code % 2 ? (code - 1) / 2 : -code / 2);
  const last = new Float64Array(columns.length);
  const inputs = [];
  for (let at = 0; offset < rows.length; ) {
    const kind = varint();
    if (kind === number * 2) {
      for (let column = 0; column < columns.length; column++) {
        const code = varint();
        columns[column][at] = code ? (last[column] += step(code)) : NaN;
      }
      at++;
    } else if (kind === number * 2 + 1) {
      inputs.push(step(varint()) / 1000);
    } else {
      for (let left = kind % 2 ? 1 : columns.length; left > 0; left--) varint();
    }
  }
  return inputs;
}

export async function loadRows() {
  const text = atob(element('rows').textContent ?? '');
  element('rows').remove();
  const packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream('gzip'));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}
