// Prints how long a page takes to open, and to redraw at each zoom from the whole run down to one frame.
const { launch, open } = require('./browser.cjs');

(async () => {
  const browser = await launch();
  const start = performance.now();
  const { page, errors } = await open(browser, process.argv[2]);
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
  if (errors.length) throw new Error(errors.join('\n'));
  const median = Math.round(redraws[redraws.length >> 1]);
  const max = Math.round(redraws.at(-1));
  console.log(`opens in ${(opening / 1000).toFixed(1)} s; from a click to its picture ${median} ms at the median, ${max} ms at most`);
})();
