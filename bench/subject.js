/** The build under test. `--earlier` in run.js runs another beside it. */
export const SUBJECT = process.env.HARDSTOP_BUILD ?? 'hardstop';

export const loadSubject = () => import(SUBJECT);
