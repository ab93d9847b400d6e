// Prints how long a page takes to open, and to redraw at each zoom from the whole run down to one frame.
const { launch, open } = require('./browser.cjs');

(async () => {
  const browser = await launch();
  const start = performance.now();
  const { page, trouble } = await open(browser, process.argv[2]);
  const opening = performance.now() - start;
  const redraws = await page.evaluate(async () => {
    const times = [];
    for (const id of ['all', ...Array(20).fill('in'), ...Array(20).fill('next')]) {
      await new Promise(requestAnimationFrame);
      const before = performance.now();
      document.getElementById(id).click();
      await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
      times.push(performance.now() - before);
    }
    return times.sort((one, other) => one - other);
  });
  await browser.close();
  if (trouble.length) throw new Error(trouble.join('\n'));
  const [median, most] = [redraws[redraws.length >> 1], redraws.at(-1)].map(Math.round);
  console.log(`opens in ${(opening / 1000).toFixed(1)} s; from a click to its picture ${median} ms at the median, ${most} ms at most`);
})();
