import MarkdownIt from 'markdown-it';

const markdown = new MarkdownIt({ linkify: true });

export const render = (text) => markdown.render(text);
export const work = (n) => render(`# Note ${n}\n\nSome *text*, and a [link](/notes/${n}).`);
