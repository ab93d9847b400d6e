// Opens the HTML report in headless Chromium, and checks it against the CSV and JSON of the same recording.
const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { after, before, describe, it } = require('node:test');
const { launch, open, nextPaint } = require('./browser.cjs');

const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'flipscope-page-'));
const flipscope = (...words) => execFileSync(process.env.FLIPSCOPE, words, { cwd: folder, encoding: 'utf8', stdio: 'pipe', maxBuffer: 1 << 28 });
const simulate = (name, options) => flipscope('sim', '-o', `${name}.jsonl`, ...options.split(' '));
const entriesOf = (name) => fs.readFileSync(path.join(folder, `${name}.jsonl`), 'utf8').trim().split('\n').map((line) => JSON.parse(line));
const save = (name, entries) => fs.writeFileSync(path.join(folder, `${name}.jsonl`), entries.map((entry) => JSON.stringify(entry)).join('\n'));
const viewOf = async (page) => (await page.getAttribute('#timeline', 'data-view')).split(' ').map(Number);

/** How many of a canvas's pixels have the colour of the CSS variable `name`. */
const pixelsOf = (page, id, name) =>
  page.evaluate(
    ([canvasId, variable]) => {
      const probe = document.body.appendChild(document.createElement('i'));
      probe.style.color = `var(--${variable})`;
      const wanted = getComputedStyle(probe).color.match(/\d+/g).map(Number);
      const canvas = document.getElementById(canvasId);
      const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
      let count = 0;
      for (let at = 0; at < data.length; at += 4) count += wanted.every((value, channel) => data[at + channel] === value);
      return count;
    },
    [id, name],
  );

describe('the HTML report', () => {
  let browser;
  let misses;

  async function withPage(name, options, check) {
    flipscope('report', `${name}.jsonl`, '-o', `${name}.html`);
    const { page, errors } = await open(browser, path.join(folder, `${name}.html`), options);
    await check(page);
    assert.deepEqual(errors, []);
    await page.close();
  }

  async function press(page, key) {
    await page.keyboard.press(key);
    await nextPaint(page);
    return page.textContent('#selected');
  }

  before(async () => {
    browser = await launch();
    simulate('faults', '--frames 4000 --cpu 4ms --gpu 5ms --pacer locked --interval 1 --images 2 --inject slow-cpu@0.1%,slow-gpu@0.1%,missed-flip@0.1%');
    const [names, ...rows] = flipscope('report', 'faults.jsonl', '--format', 'csv').trim().split('\n').map((line) => line.split(','));
    misses = rows.map((row) => Object.fromEntries(names.map((name, at) => [name, row[at]]))).filter((row) => row.Cause !== 'NA');
    assert.equal(new Set(misses.map((row) => row.Cause)).size, 3);
  });

  after(async () => {
    await browser?.close();
    fs.rmSync(folder, { recursive: true });
  });

  it('gives the verdict and jumps from miss to miss, each in view and in its colour', () =>
    withPage('faults', {}, async (page) => {
      const [summary] = JSON.parse(flipscope('report', 'faults.jsonl', '--format', 'json')).surfaces;
      assert.equal(await page.textContent('#verdict'), summary.verdict);
      const first = misses.findIndex((row) => Number(row.Frame) === summary.worst[0].frame);
      for (let step = 1; step <= misses.length; step++) {
        const miss = misses[(first + step) % misses.length];
        assert.match(await press(page, 'n'), new RegExp(`^Frame ${miss.Frame} missed its target by ${Number(miss.MsLate).toFixed(1)} ms`));
        const [from, to] = await viewOf(page);
        assert.ok(from < miss.TimeInMs && miss.TimeInMs < to && to - from < 500);
        assert.ok((await pixelsOf(page, 'timeline', miss.Cause)) > 500, miss.Cause);
      }
      assert.match(await press(page, 'p'), new RegExp(`^Frame ${misses.at(first - 1).Frame} `));
    }));

  it('skips a cause that is switched off', () =>
    withPage('faults', {}, async (page) => {
      for (const cause of ['app_late', 'gpu_late']) await page.click(`#causes button:has-text("${cause}")`);
      for (let step = 0; step < 3; step++) assert.match(await press(page, 'n'), /the display flipped late/);
    }));

  it('shows details under the pointer', () =>
    withPage('faults', {}, async (page) => {
      const [miss] = misses;
      await page.fill('#goto', miss.Frame);
      await press(page, 'Enter');
      const [from, to] = await viewOf(page);
      const box = await page.locator('#timeline').boundingBox();
      const onScreen = Number(miss.TimeInMs) + Number(miss.MsUntilDisplayed) + 8;
      await page.mouse.move(box.x + 84 + ((onScreen - from) / (to - from)) * (box.width - 84), box.y + 265);
      const tip = await page.innerText('#tip');
      assert.match(tip, new RegExp(`Frame ${miss.Frame} [^]*Latency\\s+${Number(miss.MsLatency).toFixed(1)} ms[^]*Vblank\\s+${miss.Msc}\\b`));
      await page.mouse.move(0, 0);
      assert.ok(await page.isHidden('#tip'));
    }));

  it('zooms with the wheel, pans by dragging, and still shows every cause when zoomed out', () =>
    withPage('faults', {}, async (page) => {
      const [from, to] = await viewOf(page);
      const box = await page.locator('#timeline').boundingBox();
      await page.mouse.move(box.x + 600, box.y + 100);
      await page.mouse.wheel(0, -200);
      await page.waitForFunction((old) => document.getElementById('timeline').dataset.view !== old, `${from} ${to}`);
      const [nearFrom, nearTo] = await viewOf(page);
      assert.ok(from < nearFrom && nearTo < to);
      await page.mouse.down();
      await page.mouse.move(box.x + 300, box.y + 100, { steps: 3 });
      await page.mouse.up();
      await nextPaint(page);
      const moved = ((await viewOf(page))[0] - nearFrom) / (nearTo - nearFrom);
      assert.ok(Math.abs(moved - 300 / (box.width - 84)) < 0.01, `moved by ${moved}`);
      await press(page, '0');
      for (const id of ['timeline', 'interval-plot', 'latency-plot']) {
        for (const { Cause } of misses) assert.ok((await pixelsOf(page, id, Cause)) > 0, `${Cause} in ${id}`);
      }
      for (const id of ['interval-histogram', 'latency-histogram']) assert.ok((await pixelsOf(page, id, 'even')) > 200);
    }));

  it('follows the colour scheme, canvases included, until the theme button is pressed', () =>
    withPage('faults', { colorScheme: 'dark' }, async (page) => {
      const brightness = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]));
      assert.ok((await brightness()) < 50 && (await pixelsOf(page, 'timeline', 'band')) > 10_000);
      await page.click('#theme');
      assert.ok((await brightness()) > 200 && (await pixelsOf(page, 'timeline', 'band')) > 10_000);
    }));

  it('opens on the worst hitches, grouped by reason and function, each a click from its frame', async () => {
    const entries = entriesOf('faults');
    const late = misses.filter((row) => row.Cause === 'app_late').map((row) => Number(row.Frame));
    const stacks = [];
    for (const entry of entries) {
      if (entry.type === 'surface') entry.pid = 7;
      if (entry.type !== 'frame') continue;
      Object.assign(entry, { thread: 7, cpu_start: entry.acquire_begin, cpu_time: entry.present - entry.acquire });
      const name = entry.index === late[0] ? '<img src=x onerror=alert(1)>' : 'collect_garbage';
      if (late.includes(entry.index)) stacks.push({ type: 'stack', pid: 7, thread: 7, time: entry.present - 1, functions: [name, 'main'] });
    }
    save('reasons', [...entries.slice(0, -1), ...stacks, entries.at(-1)]);
    await withPage('reasons', { viewport: { width: 1280, height: 500 } }, async (page) => {
      assert.equal(await page.evaluate(() => scrollY), 0);
      const groups = page.locator('#worst > li', { hasText: 'while computing' });
      assert.deepEqual((await groups.locator('summary').allTextContents()).sort(), ['<img src=x onerror=alert(1)> < main', 'collect_garbage < main']);
      assert.equal(await groups.filter({ hasText: 'collect_garbage' }).locator('button').count(), late.length - 1);
      await groups.filter({ hasText: '<img' }).locator('button').click();
      await nextPaint(page);
      assert.match(await page.textContent('#selected'), new RegExp(`^Frame ${late[0]} .* It lost .* while computing`));
      assert.ok((await page.evaluate(() => scrollY)) > 0);
    });
  });

  it('keeps names as text, and surfaces apart', async () => {
    const name = '</script><img src=x onerror=alert(1)><!--{{facts}}';
    const entries = entriesOf('faults').slice(0, 200);
    const second = entries.filter((entry) => entry.type === 'frame' && entry.index < 20).map((entry) => ({ ...entry, surface: 9 }));
    entries[0].settings = { [name]: name };
    const named = entries.map((entry) => (entry.type === 'surface' ? { ...entry, app: name, title: name } : entry));
    save('names', [...named, { type: 'surface', id: 9, app: 'second' }, ...second]);
    await withPage('names', {}, async (page) => {
      assert.equal(await page.textContent('#app'), name);
      assert.equal(await page.locator('img').count(), 0);
      await page.selectOption('#surface', { index: 1 });
      assert.equal(await page.textContent('#app'), 'second');
      assert.match(await page.textContent('#tiles'), /20 frames shown/);
    });
  });

  it('marks generated frames, and gives the real rate', async () => {
    simulate('generated', '--frames 201 --pacer framegen --generate 3 --cpu 40ms --vrr 20-144');
    save('unmarked', entriesOf('generated').map((entry) => ({ ...entry, frame_type: undefined })));
    const filled = {};
    for (const name of ['generated', 'unmarked']) {
      await withPage(name, {}, async (page) => {
        await page.fill('#goto', '101');
        const marked = name === 'generated';
        assert.match(await press(page, 'Enter'), marked ? /^Generated frame 101 / : /^Frame 101 /);
        assert.equal(await page.isVisible('#generated'), marked);
        assert.equal(/Real rate24\.\d fps150 frames generated/.test(await page.textContent('#tiles')), marked);
        filled[name] = await pixelsOf(page, 'timeline', 'odd');
      });
    }
    assert.ok(filled.generated * 10 < filled.unmarked, `every frame with an odd number is hollow: ${JSON.stringify(filled)}`);
  });

  it('opens every kind of run at every zoom', async () => {
    const kinds = ['--frames 1', '--frames 900 --present-mode mailbox --cpu 3ms', '--frames 900 --present-mode immediate --cpu 3ms', '--frames 300 --vrr 48-144 --pacer video', '--frames 300 --arr 240/120 --cpu 11ms'];
    for (const [at, options] of kinds.entries()) {
      simulate(`kind-${at}`, options);
      await withPage(`kind-${at}`, {}, async (page) => {
        for (const key of ['0', ...'++++++', 'n']) {
          await press(page, key);
          assert.ok((await pixelsOf(page, 'timeline', 'even')) + (await pixelsOf(page, 'timeline', 'odd')) + (await pixelsOf(page, 'timeline', 'replaced')) > 0 || at === 0);
        }
      });
    }
    save('empty', entriesOf('faults').slice(0, 1));
    await withPage('empty', {}, async (page) => assert.equal(await page.textContent('#app'), 'No frames were recorded'));
  });
});
