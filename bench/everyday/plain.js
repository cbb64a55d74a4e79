/** Backtracks without end on a long word that is followed by anything else. */
export const guard = (text) => /^(\w+\s?)*$/.test(text);
