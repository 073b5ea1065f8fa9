import { chromium } from 'playwright-core';
import { findBinary, reportMissing } from '../../support/server-process.js';

const executablePath =
  process.env.CHROMIUM_PATH ??
  ['chromium', 'chromium-browser', 'google-chrome'].map(findBinary).find(Boolean);

/** For `describe.runIf(hasChromium())`. */
export function hasChromium() {
  if (!executablePath)
    reportMissing('Chromium', 'apt-get install chromium, or set CHROMIUM_PATH to any Chrome');
  return Boolean(executablePath);
}

export const launchChromium = () => chromium.launch({ executablePath });
