// The timeline: a lane a stage over the grid of vblanks.
import { facts, search } from './data.js';
import { colour, label, surfaceOf, timeAxis } from './draw.js';

/** @import { View } from './view.js' */

export const GUTTER = 84;
const AXIS = 24;
/** With fewer pixels than this for a frame, the lanes show how busy they are instead. */
const PIXELS_A_FRAME = 2;

/** @typedef {import('./data.js').Moment} Moment */
/** @typedef {{name: string, from: Moment, to: Moment, top: number, height: number, rows: number}} Lane */
/** @typedef {{at: number, x: number, y: number, width: number, height: number}} Box */

/** @type {Lane[]} */
export const LANES = [
  { name: 'Acquire', from: 'acquireBegin', to: 'acquire', top: 40, height: 28, rows: 1 },
  { name: 'App', from: 'start', to: 'present', top: 68, height: 32, rows: 1 },
  { name: 'GPU', from: 'unthrottled', to: 'ready', top: 100, height: 38, rows: 2 },
  { name: 'Queue', from: 'ready', to: 'latch', top: 138, height: 52, rows: 3 },
  { name: 'Compose', from: 'latch', to: 'submit', top: 190, height: 28, rows: 1 },
  { name: 'Flip', from: 'submit', to: 'flip', top: 218, height: 28, rows: 1 },
];
const SCREEN = { name: 'On screen', top: 246, height: 38 };
const TARGETS = { name: 'Target', top: 284, height: 20 };
const BOTTOM = TARGETS.top + TARGETS.height;

export class Timeline {
  /** @param {View} view */
  constructor(view) {
    this.view = view;
    this.track = view.track;
    const { pen, width } = surfaceOf('timeline');
    this.pen = pen;
    this.width = width;
    /** @type {Box[]} */
    this.boxes = [];
    this.drawLanes();

    const { track } = view;
    const first = Math.max(track.shownFrom(track.endingAfter(view.from) - 1, -1), 0);
    const end = search(track.count, (at) => track.begins[at] > view.to);
    pen.save();
    pen.beginPath();
    pen.rect(GUTTER, 0, width, BOTTOM + 20);
    pen.clip();
    timeAxis(pen, [view.from, view.to], [GUTTER, width], AXIS / 2);
    this.drawInputs();
    if ((end - first) * PIXELS_A_FRAME > width - GUTTER) this.drawDensity();
    else this.drawFrames(first, end);
    pen.restore();
  }

  /** @param {number} time */
  x(time) {
    const x = GUTTER + ((time - this.view.from) / (this.view.to - this.view.from)) * (this.width - GUTTER);
    return Math.min(Math.max(x, -1e5), 1e5);
  }

  /** @param {number} x */
  time(x) {
    return this.view.from + ((x - GUTTER) / (this.width - GUTTER)) * (this.view.to - this.view.from);
  }

  /**
   * The frame under a point, or -1.
   * @param {number} x
   * @param {number} y
   */
  frameAt(x, y) {
    const under = this.boxes.filter((box) => x >= box.x - 3 && x <= box.x + box.width + 3 && y >= box.y - 2 && y <= box.y + box.height + 2);
    const exact = under.filter((box) => x >= box.x && x <= box.x + box.width);
    return x < GUTTER ? -1 : ((exact.at(-1) ?? under.at(-1))?.at ?? -1);
  }

  drawLanes() {
    const { pen } = this;
    [...LANES, SCREEN, TARGETS].forEach((lane, at) => {
      pen.fillStyle = colour(at % 2 ? 'card' : 'band');
      pen.fillRect(0, lane.top, this.width, lane.height);
      label(pen, lane.name, 12, lane.top + lane.height / 2, 'left', 'text');
    });
    if (this.track.inputs.length) label(pen, 'Input', 12, AXIS + 8, 'left', 'text');
    label(pen, 'vblank', 12, BOTTOM + 9, 'left');
  }

  drawInputs() {
    const { inputs } = this.track;
    this.pen.fillStyle = colour('accent');
    for (let x = GUTTER; x < this.width; x += 2) {
      x = Math.max(x, this.x(inputs[search(inputs.length, (at) => inputs[at] >= this.time(x))]));
      this.pen.fillRect(x, AXIS + 3, 1.5, 10);
    }
  }

  /**
   * Counts vblanks on from each shown frame, so that the grid follows the display's drift and its changes.
   * @param {number} first
   * @param {number} end
   */
  drawGrid(first, end) {
    const { pen, track, view } = this;
    const variable = facts.summary.recording.lowest_refresh_hz !== null;
    let labelled = -Infinity;
    for (let at = track.shownFrom(first, 1), next, opening = true; at >= 0 && (at < end || opening); at = next, opening = false) {
      next = track.shownFrom(at + 1, 1);
      const [flip, period] = [track.time('flip', at), track.period(at)];
      const pixels = (period / (view.to - view.from)) * (this.width - GUTTER);
      if (track.columns.period[at] < 0 || pixels < 4) continue;
      const until = Math.min(view.to, next < 0 || next >= end ? Infinity : track.time('flip', next) - period / 2);
      const lowest = Math.ceil((view.from - flip) / period);
      for (let count = opening && !variable ? lowest : Math.max(lowest, 0); flip + count * period < until; count++) {
        if (variable && count > 0) break;
        const x = Math.round(this.x(flip + count * period));
        const text = String(track.columns.msc[at] + count);
        pen.fillStyle = colour('grid');
        pen.fillRect(x, AXIS, 1, BOTTOM - AXIS);
        if (x - labelled > text.length * 7 + 22 && x > GUTTER + text.length * 4 && x < this.width - text.length * 4 && text !== 'NaN') {
          label(pen, text, x, BOTTOM + 9, 'center');
          labelled = x;
        }
      }
    }
  }

  /**
   * @param {number} first
   * @param {number} end
   */
  drawFrames(first, end) {
    const { track, view } = this;
    this.drawGrid(first, end);
    const roomy = (end - first) * 12 < this.width;
    const frames = Array.from({ length: Math.max(end - first, 0) }, (_, offset) => first + offset);
    /** @param {number} at */
    const prominence = (at) => (at === view.hovered || at === view.selected ? 2 : Number(track.columns.cause[at] >= 0));
    for (const at of frames.sort((one, other) => prominence(one) - prominence(other))) {
      this.drawFrame(at, roomy, prominence(at) === 2);
    }
  }

  /**
   * @param {number} at
   * @param {boolean} roomy
   * @param {boolean} chosen
   */
  drawFrame(at, roomy, chosen) {
    const { pen, track } = this;
    const index = track.columns.index[at];
    const cause = track.cause(at)?.name;
    const ink = cause ?? (chosen ? 'accent' : index % 2 ? 'odd' : 'even');
    const flip = track.time('flip', at);
    const generated = track.columns.generated[at] === 1;
    /** @type {Box[]} */
    const boxes = [];
    /** @type {(from: number, to: number, y: number, height: number) => unknown} */
    const add = (from, to, y, height) => boxes.push({ at, x: this.x(from), y, width: Math.max(this.x(to) - this.x(from), 1.5), height });
    for (const lane of LANES) {
      // Under frame generation real frames overlap, so only a chosen one has its bar from before the pacing thread.
      const isPaced = lane.from === 'start' && track.hasGenerated && !chosen;
      const from = (isPaced && track.time('acquire', at)) || track.time(lane.from, at);
      const to = track.time(lane.to, at) || (lane.to === 'latch' ? track.time('answered', at) : NaN);
      const pitch = (lane.height - 8) / lane.rows;
      if (to > from) add(from, to, lane.top + 5 + (index % lane.rows) * pitch, pitch - 2);
    }
    if (!Number.isNaN(flip)) {
      const next = track.shownFrom(at + 1, 1);
      add(flip, next < 0 ? flip + track.period(at) : track.time('flip', next), SCREEN.top + 5, SCREEN.height - 10);
    }

    this.drawStall(at, ink);
    pen.strokeStyle = pen.fillStyle = colour(ink);
    if (roomy || chosen) this.drawJoin(boxes, cause || chosen ? 1.5 : 1);
    for (const box of boxes) {
      // Waiting is paler than working, and a generated frame is hollow.
      pen.globalAlpha = generated ? 0.15 : box.y < LANES[1].top ? 0.35 : 1;
      pen.fillStyle = colour(ink);
      const width = box.width > 4 ? box.width - 1 : box.width;
      if (roomy) {
        pen.beginPath();
        pen.roundRect(box.x, box.y, width, box.height, 3);
        pen.fill();
      } else pen.fillRect(box.x, box.y, width, box.height);
      pen.globalAlpha = 1;
      pen.strokeStyle = colour(generated ? (cause ?? (chosen ? 'accent' : 'dim')) : 'text');
      if ((chosen || generated) && roomy) pen.stroke();
      const [left, right] = [Math.max(box.x, GUTTER), Math.min(box.x + width, this.width)];
      if (right - left > String(index).length * 7 + 6 && box.y >= LANES[1].top) {
        label(pen, String(index), (left + right) / 2, box.y + box.height / 2 + 0.5, 'center', (cause || chosen) && !generated ? 'card' : 'text');
      }
    }
    this.boxes.push(...boxes);
    if (roomy || cause || chosen) this.drawTarget(at, cause ?? (chosen ? 'accent' : 'dim'), chosen);
  }

  /**
   * A pale bar with the reason, for the time that the app lost before it began the frame.
   * @param {number} at
   * @param {string} ink
   */
  drawStall(at, ink) {
    const { pen, track } = this;
    const name = track.reason(at)?.name;
    const [from, to] = [this.x(track.time('stallStart', at)), this.x(track.time('acquireBegin', at) || track.time('start', at))];
    if (!name || !(to - from > 2)) return;
    const box = { at, x: from, y: LANES[1].top + 5, width: to - from, height: LANES[1].height - 10 };
    pen.globalAlpha = 0.3;
    pen.fillStyle = colour(ink);
    pen.fillRect(box.x, box.y, box.width, box.height);
    pen.globalAlpha = 1;
    const [left, right] = [Math.max(from, GUTTER), Math.min(to, this.width)];
    if (right - left > name.length * 7 + 6) label(pen, name, (left + right) / 2, box.y + box.height / 2 + 0.5, 'center', 'text');
    this.boxes.push(box);
  }

  /**
   * Joins the end of each of a frame's bars to the beginning of the next.
   * @param {Box[]} boxes
   * @param {number} thickness
   */
  drawJoin(boxes, thickness) {
    const { pen } = this;
    pen.lineWidth = thickness;
    pen.beginPath();
    boxes.slice(1).forEach((box, before) => {
      const from = boxes[before];
      pen.moveTo(from.x + from.width - 1, from.y + from.height / 2);
      pen.lineTo(box.x + 0.5, box.y + box.height / 2);
    });
    pen.stroke();
    pen.lineWidth = 1;
  }

  /**
   * Marks when the frame was due, with a line to when it came.
   * @param {number} at
   * @param {string} ink
   * @param {boolean} chosen
   */
  drawTarget(at, ink, chosen) {
    const { pen, track } = this;
    const due = track.time('due', at);
    if (Number.isNaN(due)) return;
    const [x, flip, y] = [this.x(due) + 0.5, this.x(track.time('flip', at)), TARGETS.top + 9];
    pen.strokeStyle = pen.fillStyle = colour(ink);
    pen.fillRect(x, y, flip - x, 2);
    if (Math.abs(flip - x) > 2) pen.fillRect(flip - 0.5, y - 14, 2, 16);
    pen.beginPath();
    pen.moveTo(x, y - 7);
    pen.lineTo(x + 5, y + 4);
    pen.lineTo(x - 5, y + 4);
    pen.closePath();
    if (track.verdict(at) === 'stuttered') pen.fillStyle = colour('card');
    pen.fill();
    pen.stroke();
    this.boxes.push({ at, x: x - 5, y: y - 7, width: 10, height: 11 });
    const deadline = this.x(track.time('deadline', at));
    if (chosen && track.cause(at)) {
      for (let dash = LANES[0].top; dash < SCREEN.top; dash += 7) {
        pen.fillStyle = colour(ink);
        pen.fillRect(deadline, dash, 1.5, 4);
      }
      label(pen, 'deadline', deadline - 4, LANES[0].top - 7, 'right', ink);
    }
  }

  /** From afar: the share of time that each lane is busy, sampled, and every miss. */
  drawDensity() {
    const { pen, track, view } = this;
    const SAMPLED = 24;
    const STRIP = 3;
    for (let x = GUTTER; x < this.width; x += STRIP) {
      const [from, to] = [this.time(x), this.time(x + STRIP)];
      const [first, end] = [track.endingAfter(from), track.endingAfter(to)];
      if (first === end) continue;
      const samples = Math.min(end - first, SAMPLED);
      const span = Math.max(track.ends[end - 1] - track.ends[Math.max(first - 1, 0)], 1e-3);
      pen.fillStyle = colour('even');
      for (const lane of LANES) {
        const [begins, ends] = [track.columns[lane.from], track.columns[lane.to]];
        let busy = 0;
        for (let sample = 0; sample < samples; sample++) {
          const at = first + Math.floor((sample * (end - first)) / samples);
          busy += (ends[at] - begins[at]) / 1000 || 0;
        }
        const share = Math.min((busy * (end - first)) / samples / span / lane.rows, 1);
        const height = busy > 0 ? Math.max(share * (lane.height - 8), 1) : 0;
        pen.fillRect(x, lane.top + lane.height - 4 - height, STRIP, height);
      }
      pen.fillStyle = colour('odd');
      pen.fillRect(x, SCREEN.top + 5, STRIP, SCREEN.height - 10);
      this.boxes.push({ at: first, x, y: LANES[0].top, width: STRIP, height: BOTTOM - LANES[0].top });
    }
    view.forMissColumns([view.from, view.to], this.width - GUTTER, (x, cause, at) => {
      const box = { at, x: GUTTER + x - 1, y: SCREEN.top + 2, width: 2, height: BOTTOM - SCREEN.top - 6 };
      pen.fillStyle = colour(cause);
      pen.fillRect(box.x, box.y, box.width, box.height);
      this.boxes.push(box);
    });
    label(pen, 'The lanes show how busy each stage is. Zoom in for single frames and vblanks.', GUTTER + 4, BOTTOM + 9, 'left');
  }
}
