// What is being looked at: the stretch of time, the chosen frame and the causes of interest.
import { facts, search } from './data.js';

/** @import { Track } from './data.js' */

const NARROWEST = 0.05;
/** How many frames a close look takes in. */
const CLOSE_UP = 14;

export class View {
  /**
   * @param {Track} track
   * @param {() => void} changed
   */
  constructor(track, changed) {
    this.track = track;
    this.changed = changed;
    const last = track.count - 1;
    const margin = track.period(last);
    /** @type {[number, number]} */
    this.whole = [track.begins[0] - margin, track.ends[last] + margin];
    this.from = this.whole[0];
    this.to = this.whole[1];
    this.selected = -1;
    this.hovered = -1;
    /** Replacing frames is what a mailbox is for, so those are passed over until asked for. */
    this.wanted = facts.causes.map(({ name }) => name !== 'replaced');
  }

  /**
   * @param {number} from
   * @param {number} to
   */
  show(from, to) {
    const [first, last] = this.whole;
    const span = Math.min(Math.max(to - from, NARROWEST), last - first);
    this.from = Math.min(Math.max(from, first), last - span);
    this.to = this.from + span;
    this.changed();
  }

  /**
   * @param {number} factor
   * @param {number} anchor the time that stays in place
   */
  zoom(factor, anchor = (this.from + this.to) / 2) {
    const limited = Math.max(factor, NARROWEST / (this.to - this.from));
    this.show(anchor - (anchor - this.from) * limited, anchor + (this.to - anchor) * limited);
  }

  /** @param {number} share of the width */
  pan(share) {
    const distance = (this.to - this.from) * share;
    this.show(this.from + distance, this.to + distance);
  }

  /**
   * Chooses a frame and brings all of it into view, keeping the zoom if that is close enough.
   * @param {number} at
   */
  focus(at) {
    const { track } = this;
    const start = Math.min(track.time('start', at), track.time('stallStart', at) || Infinity);
    const [begin, end] = [start, track.time('flip', at) || track.time('answered', at)];
    const close = Math.max(CLOSE_UP * (track.summary?.frame_time_ms.p50 ?? track.period(at)), (end - begin) * 1.6);
    const current = this.to - this.from;
    const span = current > (end - begin) * 1.2 && current < close * 3 ? current : close;
    this.selected = at;
    this.show((begin + end - span) / 2, (begin + end + span) / 2);
  }

  /**
   * Goes to the next or the previous miss, round and round.
   * @param {1 | -1} step
   */
  jump(step) {
    const { track, selected } = this;
    const inView = selected >= 0 && track.ends[selected] >= this.from && track.begins[selected] <= this.to;
    const here = inView ? selected : track.endingAfter(step > 0 ? this.from : this.to) - step;
    const candidates = this.wantedMisses().map(({ frames }) => {
      const place = step > 0 ? search(frames.length, (at) => frames[at] > here) : search(frames.length, (at) => frames[at] >= here) - 1;
      return frames[(place + frames.length) % frames.length];
    });
    /** @param {number} at */
    const distance = (at) => ((at - here) * step + track.count - 1) % track.count;
    if (candidates.length) this.focus(candidates.reduce((best, at) => (distance(at) < distance(best) ? at : best)));
  }

  /** The commonest cause comes first, so that the rarer ones are drawn over it. */
  wantedMisses() {
    return this.track.misses
      .map((frames, cause) => ({ frames, name: facts.causes[cause].name }))
      .filter(({ frames }, cause) => frames.length && this.wanted[cause])
      .sort((one, other) => other.frames.length - one.frames.length);
  }

  /**
   * Visits each pixel column in which a wanted miss ends, at a cost that does not grow with their number.
   * @param {[number, number]} times
   * @param {number} width
   * @param {(x: number, cause: string, at: number) => void} visit
   */
  forMissColumns([from, to], width, visit) {
    const { ends } = this.track;
    for (const { frames, name } of this.wantedMisses()) {
      for (let x = 0; x < width; x++) {
        const edge = from + (x / width) * (to - from);
        const at = frames[search(frames.length, (place) => ends[frames[place]] >= edge)];
        x = Math.max(x, Math.floor(((ends[at] - from) / (to - from)) * width));
        if (x < width) visit(x, name, at);
      }
    }
  }
}
