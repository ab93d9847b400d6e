// Starts headless Chromium and opens an HTML report in it.
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { chromium } = require('playwright-core');

function launch() {
  const folders = (process.env.PATH ?? '').split(path.delimiter);
  const names = ['chromium', 'chromium-browser', 'google-chrome'];
  const found = names.flatMap((name) => folders.map((folder) => path.join(folder, name))).find(fs.existsSync);
  const executablePath = process.env.CHROMIUM ?? found;
  if (!executablePath) throw new Error('no Chromium was found; install it, or name it in CHROMIUM');
  return chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
}

/** Opens a page with the network off, and collects its errors, dialogs and requests in `errors`. */
async function open(browser, file, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 1000 }, offline: true, ...options });
  const url = pathToFileURL(file).href;
  const errors = [];
  page.setDefaultTimeout(120_000);
  page.on('pageerror', (error) => errors.push(String(error)));
  page.on('console', (message) => {
    if (message.type() === 'error') errors.push(message.text());
  });
  page.on('dialog', (dialog) => {
    errors.push('a dialog');
    return dialog.dismiss();
  });
  page.on('request', (request) => {
    if (request.url() !== url) errors.push(`a request for ${request.url()}`);
  });
  await page.goto(url);
  await page.waitForFunction(() => document.getElementById('app').textContent !== 'Loading…');
  return { page, errors };
}

/** Resolves once the page has drawn its next frame. */
const nextPaint = (page) => page.evaluate(() => new Promise((done) => requestAnimationFrame(() => setTimeout(done))));

module.exports = { launch, open, nextPaint };
