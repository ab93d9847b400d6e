// The parts of the page that are text. Names come from clients, so nothing here is ever parsed as markup.
import { element, facts } from './data.js';
import { LANES } from './timeline.js';

/** @import { Track } from './data.js' */
/** @import { View } from './view.js' */

const MAX_HITCH_BUTTONS = 6;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {(Node | string)[]} children
 */
export function make(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** @param {string} cause */
function dot(cause) {
  const made = make('span');
  made.className = 'dot';
  made.style.background = `var(--${cause})`;
  return made;
}

/** @param {string[]} cells */
const tableRow = (...cells) => make('tr', ...cells.map((cell) => make('td', cell)));
/** @param {number} number */
export const grouped = (number) => number.toLocaleString('en');
/** @param {?number} value */
const ms = (value) => (value === null ? '–' : `${value.toFixed(Math.abs(value) < 10 ? 2 : 1)} ms`);

/**
 * One sentence on how a frame fared.
 * @param {Track} track
 * @param {number} at
 */
export function sentence(track, at) {
  const off = ms(Math.abs(track.time('flip', at) - track.time('due', at)));
  /** @type {Record<string, string>} */
  const outcomes = {
    on_target: 'hit its target',
    early: `was ${off} early`,
    missed_target: `missed its target by ${off}`,
    stuttered: `was ${off} late`,
    shown: 'was not late',
    after_pause: 'came after a pause',
    after_gap: 'came after an unexplained gap',
    loading: 'came while the app was loading',
    discarded: 'was never shown',
  };
  const cause = track.cause(at);
  const why = cause ? `: ${cause.text}, ${ms(track.columns.amount[at] / 1000)} ${cause.measure}` : '';
  const reason = track.reason(at);
  const lost = reason && reason.name !== 'unknown' ? ` It lost ${ms(track.columns.reasonAmount[at] / 1000)} while ${reason.text}.` : '';
  const name = make('b', `${track.columns.generated[at] ? 'Generated frame' : 'Frame'} ${track.columns.index[at]}`);
  return [...(cause ? [dot(cause.name)] : []), name, ` ${outcomes[track.verdict(at)]}${why}.${lost}`];
}

/**
 * Shows a frame's details beside the pointer.
 * @param {Track} track
 * @param {number} at
 * @param {PointerEvent} event
 */
export function showTip(track, at, event) {
  const tip = element('tip');
  tip.hidden = at < 0;
  if (at < 0) return;
  /** @type {[string, number][]} */
  const spans = LANES.map((lane) => [lane.name, track.time(lane.to, at) - track.time(lane.from, at)]);
  spans.push(['Latency', track.latency[at]], ['Since the last flip', track.interval[at]]);
  const rows = spans.filter(([, span]) => span > 0).map(([name, span]) => tableRow(name, ms(span)));
  const msc = track.columns.msc[at];
  if (msc >= 0) rows.push(tableRow(track.columns.period[at] < 0 ? 'Torn in refresh' : 'Vblank', String(msc)));
  rows.push(tableRow('Frames ahead of it', String(track.columns.queued[at])));
  tip.replaceChildren(make('p', ...sentence(track, at)), make('table', ...rows));
  const fitsRight = event.clientX + 16 + tip.offsetWidth < innerWidth;
  tip.style.left = `${Math.max(fitsRight ? event.clientX + 16 : event.clientX - 16 - tip.offsetWidth, 0)}px`;
  tip.style.top = `${Math.max(Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 8), 0)}px`;
}

/** @param {?number} value */
const fps = (value) => (value === null ? '–' : `${value.toFixed(1)} fps`);

/**
 * Late frames that have the same cause, reason and functions, each with a button that goes to it.
 * @param {import('./data.js').HitchGroup} group
 * @param {(frame: number) => void} goTo
 */
function hitchGroup({ cause, reason, place, frames }, goTo) {
  const whileText = facts.reasons.find(({ name }) => name === reason && name !== 'unknown')?.text;
  const text = whileText ? `While ${whileText}` : `${cause}: ${facts.causes.find(({ name }) => name === cause)?.text}`;
  const item = make('li', dot(cause), make('b', text));
  const { stack } = frames[0];
  if (place && stack) item.append(make('details', make('summary', make('code', place)), make('ol', ...stack.map((name) => make('li', name)))));
  const buttons = frames.slice(0, MAX_HITCH_BUTTONS).map(({ frame, time_s: time, late_ms: late }) => {
    const button = make('button', `${ms(Math.abs(late))} ${late < 0 ? 'early' : 'late'} at ${time.toFixed(2)} s`);
    button.title = `Frame ${frame}`;
    button.onclick = () => goTo(frame);
    return button;
  });
  const row = make('div', ...buttons, ...(frames.length > buttons.length ? ['and more'] : []));
  row.className = 'frames';
  item.append(row);
  return item;
}

/**
 * @param {import('./data.js').SurfaceSummary} summary
 * @param {?string} bound
 */
function tiles(summary, bound) {
  const { latency_ms: latency, animation_error_ms: error, input_latency_ms: input } = summary;
  const hits = summary.targeted ? `${Math.floor((summary.on_target * 1000) / summary.targeted) / 10}%` : '–';
  const figures = [
    ['Rate', summary.fps === null ? '–' : `${summary.fps.toFixed(2)} fps`, `${grouped(summary.presented)} frames shown`],
    ['1% low', fps(summary.fps_low_1), `0.1% low ${fps(summary.fps_low_01)}`],
    ['Time in stutter', summary.stutter_share === null ? '–' : `${(summary.stutter_share * 100).toFixed(1)}%`, bound ? `otherwise bound by ${bound}` : ''],
    ['On target', hits, summary.targeted ? `of ${grouped(summary.targeted)} with one` : 'no frame had a target'],
    ['Late', grouped(summary.late), `${grouped(summary.early)} early, ${grouped(summary.discarded)} discarded`],
    ['Latency, median', ms(latency.p50), `p99 ${ms(latency.p99)}`],
    ['Animation error, p99', ms(error.p99), `at most ${ms(error.max)}`],
  ];
  if (summary.generated) {
    const spacing = summary.generated_spacing_error_ms;
    figures.splice(1, 0, ['Real rate', fps(summary.application_fps), `${grouped(summary.generated)} frames generated`]);
    figures.push(['Spacing error, median', ms(spacing.p50), `p99 ${ms(spacing.p99)}`]);
  }
  if (input.count) figures.push(['Input to flip, estimated', ms(input.p50), `p99 ${ms(input.p99)}`]);
  return figures.map(([name, value, note]) => {
    const tile = make('div', make('span', name), make('b', value), make('span', note));
    tile.className = 'card';
    return tile;
  });
}

/**
 * Fills in all that depends on the surface.
 * @param {View} view
 * @param {(frame: number) => void} goTo
 * @param {() => void} wantedChanged
 */
export function fillPanels(view, goTo, wantedChanged) {
  const { name, summary, findings, misses } = view.track;
  document.title = `${name} – flipscope`;
  element('app').textContent = summary?.title && summary.title !== name ? `${name} – ${summary.title}` : name;
  element('verdict').textContent = summary?.verdict ?? 'For the figures of this surface, make a report with --surface.';
  const isBad = summary && (summary.late + summary.early > 0 || !summary.presented || summary.final_freeze);
  element('verdict').className = isBad ? 'bad' : summary?.verdict.startsWith('On time') ? 'good' : '';
  element('generated').hidden = !view.track.hasGenerated;
  element('tiles').replaceChildren(...(summary ? tiles(summary, findings?.bound ?? null) : []));

  const chips = facts.causes.map((cause, number) => {
    const chip = make('button', dot(cause.name), `${cause.name} ${grouped(misses[number].length)}`);
    chip.title = `${cause.text}; click to jump to these or pass them over`;
    chip.ariaPressed = String(view.wanted[number]);
    chip.onclick = () => {
      view.wanted[number] = !view.wanted[number];
      chip.ariaPressed = String(view.wanted[number]);
      wantedChanged();
    };
    return chip;
  });
  element('causes').replaceChildren(...chips.filter((_, number) => misses[number].length));

  const advice = summary?.advice.length ? summary.advice : ['The figures suggest nothing.'];
  element('advice').replaceChildren(...advice.map((text) => make('li', text)));
  const patterns = findings?.patterns.length ? findings.patterns : ['None was found.'];
  element('patterns').replaceChildren(...patterns.map((text) => make('li', text)));
  const worst = (findings?.groups ?? []).map((group) => hitchGroup(group, goTo));
  element('worst').replaceChildren(...(worst.length ? worst : [make('li', 'No frame was late.')]));
  const stages = Object.entries(summary?.stages_ms ?? {}).filter(([stage, stats]) => stats.count && !['acquire', 'feedback'].includes(stage));
  const rows = stages.map(([stage, stats]) => tableRow(stage, ms(stats.p50), ms(stats.p99), ms(stats.max)));
  element('stages').replaceChildren(tableRow('', 'median', 'p99', 'max'), ...rows);
}
