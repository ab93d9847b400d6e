// Wires the page together: the choice of surface, the pointer and the keys.
import { element, facts, loadRows, search, Track } from './data.js';
import { forgetColours } from './draw.js';
import { fillPanels, grouped, make, sentence, showTip } from './panels.js';
import { Plot } from './plots.js';
import { GUTTER, Timeline } from './timeline.js';
import { View } from './view.js';

/** A press that moves less than this many pixels is a click. */
const CLICK = 4;

/** @type {View} */
let view;
/** @type {Timeline} */
let timeline;
/** @type {Plot[]} */
let plots = [];
let drawPending = false;

function drawNow() {
  drawPending = false;
  timeline = new Timeline(view);
  plots.forEach((plot) => plot.drawView());
  const { track, selected } = view;
  element('selected').replaceChildren(...(selected < 0 ? ['Point at a frame for its details.'] : sentence(track, selected)));
  element('timeline').dataset.view = `${view.from} ${view.to}`;
}

function drawSoon() {
  if (!drawPending) requestAnimationFrame(drawNow);
  drawPending = true;
}

/** For when the size, the theme or the causes of interest have changed. */
function drawEverything() {
  forgetColours();
  plots = [new Plot(view, 'interval'), new Plot(view, 'latency')];
  for (const id of ['next', 'previous']) element(id).toggleAttribute('disabled', !view.wantedMisses().length);
  drawNow();
}

/** @param {number} frame */
function focusFrame(frame) {
  const { count, columns } = view.track;
  view.focus(Math.min(search(count, (at) => columns.index[at] >= frame), count - 1));
}

/** @param {number} frame */
function goTo(frame) {
  focusFrame(frame);
  element('timeline').scrollIntoView({ block: 'nearest' });
}

/** @param {Track} track */
function openTrack(track) {
  view = new View(track, drawSoon);
  fillPanels(view, goTo, drawEverything);
  const worst = track.summary?.worst[0];
  if (worst) focusFrame(worst.frame);
  else {
    view.focus(track.count >> 1);
    view.selected = -1;
  }
  drawEverything();
}

/**
 * Reports a drag on a canvas as it goes, or a click at its end.
 * @param {HTMLElement} canvas
 * @param {(from: number, last: number, now: number) => void} dragged
 * @param {(event: PointerEvent) => void} clicked
 */
function followPresses(canvas, dragged, clicked) {
  /** @type {{from: number, last: number, moved: boolean} | undefined} */
  let press;
  canvas.addEventListener('pointerdown', (event) => {
    press = { from: event.offsetX, last: event.offsetX, moved: false };
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener('pointermove', (event) => {
    if (!press || (!press.moved && Math.abs(event.offsetX - press.from) < CLICK)) return;
    dragged(press.from, press.last, event.offsetX);
    press = { ...press, last: event.offsetX, moved: true };
  });
  canvas.addEventListener('pointerup', (event) => {
    if (press && !press.moved) clicked(event);
    press = undefined;
  });
  canvas.addEventListener('pointercancel', () => (press = undefined));
}

function listenToTimeline() {
  const canvas = element('timeline');
  /** @param {number} pixels */
  const share = (pixels) => pixels / (canvas.clientWidth - GUTTER);
  /** @type {(at: number, event: PointerEvent) => void} */
  const hover = (at, event) => {
    if (at !== view.hovered) drawSoon();
    view.hovered = at;
    showTip(view.track, at, event);
  };
  followPresses(
    canvas,
    (_, last, now) => view.pan(share(last - now)),
    (event) => {
      view.selected = timeline.frameAt(event.offsetX, event.offsetY);
      drawSoon();
    },
  );
  canvas.addEventListener('pointermove', (event) => hover(event.buttons ? -1 : timeline.frameAt(event.offsetX, event.offsetY), event));
  canvas.addEventListener('pointerleave', (event) => hover(-1, event));
  canvas.addEventListener('dblclick', () => view.selected >= 0 && view.focus(view.selected));
  canvas.addEventListener(
    'wheel',
    (event) => {
      event.preventDefault();
      const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
      if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) view.pan(share((event.deltaX || event.deltaY) * unit));
      else view.zoom(Math.exp((event.deltaY * unit) / 300), timeline.time(event.offsetX));
    },
    { passive: false },
  );
}

function listenToPlots() {
  for (const id of ['interval-plot', 'latency-plot']) {
    followPresses(
      element(id),
      (from, _, now) => view.show(plots[0].time(Math.min(from, now)), plots[0].time(Math.max(from, now))),
      ({ offsetX: x }) => {
        // A click near a miss means that miss.
        let at = Math.min(view.track.endingAfter(plots[0].time(x)), view.track.count - 1);
        view.forMissColumns([plots[0].time(x - CLICK), plots[0].time(x + CLICK)], 1, (_x, _cause, miss) => (at = miss));
        view.focus(at);
      },
    );
  }
}

function listenToControls() {
  /** @type {[string, string[], () => void][]} */
  const actions = [
    ['next', ['n'], () => view.jump(1)],
    ['previous', ['p'], () => view.jump(-1)],
    ['in', ['+', '=', 'w'], () => view.zoom(0.5)],
    ['out', ['-', 's'], () => view.zoom(2)],
    ['all', ['0'], () => view.show(...view.whole)],
    ['', ['arrowleft', 'a'], () => view.pan(-0.2)],
    ['', ['arrowright', 'd'], () => view.pan(0.2)],
  ];
  for (const [id, , act] of actions) if (id) element(id).onclick = act;
  addEventListener('keydown', (event) => {
    const typing = event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
    if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
    actions.find(([, keys]) => keys.includes(event.key.toLowerCase()))?.[2]();
  });
  const number = /** @type {HTMLInputElement} */ (element('goto'));
  number.onchange = () => number.value && goTo(number.valueAsNumber);
  addEventListener('resize', drawEverything);
}

function listenToTheme() {
  const dark = matchMedia('(prefers-color-scheme: dark)');
  const { dataset } = document.documentElement;
  const redraw = () => view && drawEverything();
  dark.onchange = redraw;
  element('theme').onclick = () => {
    dataset.theme = (dataset.theme ?? (dark.matches ? 'dark' : 'light')) === 'dark' ? 'light' : 'dark';
    redraw();
  };
}

async function start() {
  element('recorded').textContent = `Recorded ${facts.recorded}.`;
  const { warnings, fallbacks } = facts.summary.recording;
  const fallbackTexts = Object.entries(fallbacks).map(([name, detail]) => `Fallback ${name}: ${detail}.`);
  element('warnings').textContent = [...fallbackTexts, ...warnings].join(' ');
  listenToTheme();
  const choices = facts.tracks.map((track, number) => ({ ...track, number })).filter(({ frames }) => frames);
  // Surfaces that the summary leaves out, such as popups, come last.
  const summarised = new Set(facts.summary.surfaces.map(({ id }) => id));
  choices.sort((one, other) => Number(summarised.has(other.id)) - Number(summarised.has(one.id)) || other.frames - one.frames);
  if (!choices.length) {
    element('app').textContent = 'No frames were recorded';
    return;
  }
  const rows = await loadRows();
  const menu = /** @type {HTMLSelectElement} */ (element('surface'));
  for (const { app, id, frames } of choices) menu.append(make('option', `${app} (surface ${id}, ${grouped(frames)} frames)`));
  menu.hidden = choices.length < 2;
  menu.onchange = () => openTrack(new Track(choices[menu.selectedIndex].number, rows));
  document.querySelector('main')?.removeAttribute('hidden');
  openTrack(new Track(choices[0].number, rows));
  listenToTimeline();
  listenToPlots();
  listenToControls();
}

start().catch((error) => {
  element('app').textContent = `This page cannot be shown: ${error}`;
  throw error;
});
