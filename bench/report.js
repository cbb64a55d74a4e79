const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 4 });

/** Adds the best peer, the ratio to it, and whether the target holds. */
export function judge(row, results) {
  const [best] = row.peers.toSorted((a, b) => (results[a].value - results[b].value) * (row.least ? -1 : 1));
  const ours = results.hardstop.value;
  const ratio = best && ours / results[best].value;
  const { under, over, least, most } = row;
  const holds = under ? ours < under : over ? ours > over : least ? ratio >= least : most && ratio <= most;
  return { ...row, results, best, ratio, holds };
}

export const TABLE_HEAD = '| Work | hardstop | Peers | Ratio | Target | Holds |\n| --- | --- | --- | --- | --- | --- |';

export function tableLine({ work, unit, results: { hardstop, ...peers }, ratio, holds, most, least, under, over }) {
  const show = ({ value, p99 }) => figure(value) + (p99 === undefined ? '' : ` (${figure(p99)})`);
  const others = Object.entries(peers).map(([name, result]) => `${name} ${show(result)}`);
  const target = under
    ? `< ${under}`
    : over
      ? `> ${figure(over)}`
      : least
        ? `≥ ${least}`
        : most
          ? `≤ ${figure(most)}`
          : '';
  const verdict = holds === undefined ? '' : holds ? 'yes' : '**no**';
  return `| ${[`${work}, ${unit}`, show(hardstop), others.join('; '), ratio?.toFixed(2) ?? '', target, verdict].join(' | ')} |`;
}

/** A bar for each row: how many times better or worse than the best peer, on a logarithmic scale. */
export function chart(judged) {
  const bars = judged.filter(({ ratio }) => ratio > 0);
  const [zero, perDoubling, top, pitch] = [620, 70, 44, 24];
  const bottom = top + bars.length * pitch;
  const text = (x, y, anchor, words) => `<text x="${x.toFixed(1)}" y="${y}" text-anchor="${anchor}">${words}</text>`;
  const parts = [text(zero, 18, 'middle', 'hardstop against the best peer: worse to the left, better to the right')];
  for (const doublings of [-2, -1, 0, 1, 2, 3, 4]) {
    const x = zero + doublings * perDoubling;
    parts.push(
      `<path d="M${x} ${top - 4}V${bottom}" stroke="${doublings ? '#ddd' : '#555'}"/>`,
      text(x, top - 9, 'middle', `${2 ** Math.abs(doublings)}×`),
    );
  }
  bars.forEach(({ work, ratio, least, best }, index) => {
    const gain = least ? ratio : 1 / ratio;
    const width = Math.min(Math.abs(Math.log2(gain)), gain < 1 ? 2 : 4.2) * perDoubling;
    const y = top + index * pitch;
    parts.push(
      text(zero - 160, y + 15, 'end', work.replaceAll('`', '')),
      `<rect x="${(gain < 1 ? zero - width : zero).toFixed(1)}" y="${y + 3}" width="${width.toFixed(1)}" height="16" fill="${gain < 1 ? '#d9822b' : '#2b7bb9'}"/>`,
      text(zero + (gain < 1 ? 0 : width) + 6, y + 15, 'start', `${Math.max(gain, 1 / gain).toFixed(1)}× (${best})`),
    );
  });
  const size = `width="${zero + 430}" height="${bottom + 10}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">\n<rect ${size} fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
