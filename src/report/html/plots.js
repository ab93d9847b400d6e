// Frame time and latency over the whole run, and their histograms.
import { element } from './data.js';
import { colour, label, surfaceOf, ticks, tickText, timeAxis } from './draw.js';

/** @import { View } from './view.js' */

const PLOT_LEFT = 44;
const PLOT_RIGHT = 12;
const PLOT_TOP = 10;
const PLOT_BOTTOM = 22;
const BINS = 48;

/** One measure of every frame. Its picture is drawn once, so that moving the view costs only a copy. */
export class Plot {
  /**
   * @param {View} view
   * @param {'interval' | 'latency'} measure
   */
  constructor(view, measure) {
    this.view = view;
    this.id = `${measure}-plot`;
    this.values = view.track[measure];
    let most = 0;
    for (const value of this.values) if (value > most) most = value;
    const stats = view.track.summary?.[measure === 'latency' ? 'latency_ms' : 'frame_time_ms'];
    // One long hitch must not flatten the rest, so it runs off the top.
    this.ceiling = Math.min(most, (stats?.p99 ?? most) * 4) * 1.1 || 1;
    this.clipped = most > this.ceiling;
    this.picture = this.drawValues();
    this.drawHistogram(`${measure}-histogram`);
  }

  /** @param {number} x */
  time(x) {
    const [from, to] = this.view.whole;
    return from + ((x - PLOT_LEFT) / (element(this.id).clientWidth - PLOT_LEFT - PLOT_RIGHT)) * (to - from);
  }

  drawValues() {
    const { pen, width, height } = surfaceOf(this.id);
    const { view, values } = this;
    const [from, to] = view.whole;
    const across = width - PLOT_LEFT - PLOT_RIGHT;
    /** @param {number} value */
    const y = (value) => height - PLOT_BOTTOM - Math.min(value / this.ceiling, 1) * (height - PLOT_BOTTOM - PLOT_TOP);
    const scale = ticks(0, this.ceiling, 4);
    for (const value of scale.values) {
      pen.fillStyle = colour('line');
      pen.fillRect(PLOT_LEFT, Math.round(y(value)), across, 1);
      label(pen, tickText(value, scale.step), PLOT_LEFT - 6, y(value), 'right');
    }
    timeAxis(pen, view.whole, [PLOT_LEFT, PLOT_LEFT + across], height - PLOT_BOTTOM / 2);

    // Each pixel column runs from its lowest value to its highest, so that no spike is lost.
    pen.strokeStyle = colour('even');
    pen.lineWidth = 1.25;
    pen.lineJoin = 'round';
    pen.beginPath();
    for (let x = 0, at = 0; x < across; x++) {
      let [low, high] = [Infinity, -Infinity];
      for (const end = view.track.endingAfter(from + ((x + 1) / across) * (to - from)); at < end; at++) {
        if (values[at] < low) low = values[at];
        if (values[at] > high) high = values[at];
      }
      if (low <= high) [low, high, low].forEach((value) => pen.lineTo(PLOT_LEFT + x, y(value)));
    }
    pen.stroke();
    view.forMissColumns(view.whole, across, (x, cause, at) => {
      pen.fillStyle = colour(cause);
      pen.beginPath();
      pen.arc(PLOT_LEFT + x, y(values[at] || 0), 2.5, 0, 2 * Math.PI);
      pen.fill();
    });
    const picture = new OffscreenCanvas(pen.canvas.width || 1, pen.canvas.height || 1);
    if (width) picture.getContext('2d')?.drawImage(pen.canvas, 0, 0);
    return picture;
  }

  /** Marks the stretch that the timeline shows. */
  drawView() {
    const { pen, width, height } = surfaceOf(this.id);
    const [from, to] = this.view.whole;
    const [left, right] = [this.view.from, this.view.to].map((time) => PLOT_LEFT + ((time - from) / (to - from)) * (width - PLOT_LEFT - PLOT_RIGHT));
    const tall = height - PLOT_BOTTOM - 4;
    pen.fillStyle = colour('accent');
    pen.globalAlpha = 0.12;
    pen.fillRect(left, 4, right - left, tall);
    pen.globalAlpha = 1;
    pen.drawImage(this.picture, 0, 0, width, height);
    for (const edge of [left, right]) pen.fillRect(edge - 0.5, 4, 1, tall);
  }

  /**
   * On a logarithmic scale, since the rare frames are the interesting ones.
   * @param {string} id
   */
  drawHistogram(id) {
    const { pen, width, height } = surfaceOf(id);
    const counts = new Uint32Array(BINS);
    for (const value of this.values) if (value >= 0) counts[Math.min(Math.floor((value / this.ceiling) * BINS), BINS - 1)]++;
    const most = Math.max(...counts, 1);
    const [across, floor] = [width - PLOT_LEFT - PLOT_RIGHT, height - PLOT_BOTTOM];
    /** @param {number} count */
    const rise = (count) => (Math.log(count * 2) / Math.log(most * 2)) * (floor - PLOT_TOP);
    const compact = new Intl.NumberFormat('en', { notation: 'compact' });
    for (let count = 1; count <= most; count *= most > 1e4 ? 100 : 10) {
      pen.fillStyle = colour('line');
      pen.fillRect(PLOT_LEFT, Math.round(floor - rise(count)), across, 1);
      label(pen, compact.format(count), PLOT_LEFT - 6, floor - rise(count), 'right');
    }
    pen.fillStyle = colour('even');
    counts.forEach((count, bin) => {
      if (count) pen.fillRect(PLOT_LEFT + (bin * across) / BINS, floor - rise(count), across / BINS - 1, rise(count));
    });
    pen.fillRect(PLOT_LEFT, floor, across, 1);
    const scale = ticks(0, this.ceiling * (this.clipped ? 0.85 : 1), across / 45);
    for (const value of scale.values) {
      label(pen, tickText(value, scale.step), PLOT_LEFT + (value / this.ceiling) * across, floor + 11, 'center');
    }
    if (this.clipped) label(pen, 'more', width - 4, floor + 11, 'right');
  }
}
