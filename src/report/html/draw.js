// What the canvases share: colours, sharp drawing and axes.
import { element } from './data.js';

/** @type {Map<string, string>} */
const palette = new Map();

/**
 * The value that a colour of the style sheet has in the current theme.
 * @param {string} name
 */
export function colour(name) {
  if (!palette.has(name)) {
    const probe = document.body.appendChild(document.createElement('i'));
    probe.style.color = `var(--${name})`;
    palette.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return palette.get(name) ?? '';
}

export function forgetColours() {
  palette.clear();
}

/**
 * Clears a canvas and scales it to the screen's pixels.
 * @param {string} id
 */
export function surfaceOf(id) {
  const canvas = /** @type {HTMLCanvasElement} */ (element(id));
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext('2d'));
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = '11px system-ui, sans-serif';
  pen.textBaseline = 'middle';
  return { pen, width, height };
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {string} text
 * @param {number} x
 * @param {number} y
 * @param {CanvasTextAlign} align
 * @param {string} ink
 */
export function label(pen, text, x, y, align, ink = 'dim') {
  pen.fillStyle = colour(ink);
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

/**
 * Round values from `from` to `to`, at most about `most` of them.
 * @param {number} from
 * @param {number} to
 * @param {number} most
 */
export function ticks(from, to, most) {
  const rough = (to - from) / Math.max(most, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => power * factor >= rough) ?? 10);
  const first = Math.ceil(from / step);
  const count = Math.min(Math.floor(to / step) - first + 1, 100) || 0;
  return { step, values: Array.from({ length: count }, (_, at) => (first + at) * step) };
}

/**
 * `value` with as many decimals as `step` needs.
 * @param {number} value
 * @param {number} step
 */
export function tickText(value, step) {
  return value.toFixed(Math.min(Math.max(0, -Math.floor(Math.log10(step) + 1e-9)), 9));
}

/**
 * Labels a time axis in seconds.
 * @param {CanvasRenderingContext2D} pen
 * @param {[number, number]} times
 * @param {[number, number]} pixels
 * @param {number} y
 */
export function timeAxis(pen, [from, to], [left, right], y) {
  const { step, values } = ticks(from, to, (right - left) / 90);
  for (const time of values) {
    const x = left + ((time - from) / (to - from)) * (right - left);
    if (x > right - 60) continue;
    label(pen, `${tickText(time / 1000, step / 1000)} s`, x + 4, y, 'left');
    pen.fillRect(Math.round(x), y - 5, 1, 10);
  }
}
