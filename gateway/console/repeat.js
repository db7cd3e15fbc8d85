// Polling that never has two requests under way.

/** However often it is hurried, a task rests this long between runs. */
const REST_MS = 150;

/** @param {number} ms @returns {Promise<void>} */
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * Runs `task` now and after each pause.
 * @param {() => Promise<void>} task
 * @param {number} pauseMs
 * @returns {() => void} Cuts the next pause short.
 */
export function repeat(task, pauseMs) {
  let hurry = () => {};
  (async () => {
    for (;;) {
      const hurried = new Promise((resolve) => (hurry = () => resolve(null)));
      await task().catch(reportError);
      await Promise.all([sleep(REST_MS), Promise.race([hurried, sleep(pauseMs)])]);
    }
  })();
  return () => hurry();
}
