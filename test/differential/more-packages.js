// More packages, in the manner of packages.js.
import * as cheerio from 'cheerio';
import { XMLParser } from 'fast-xml-parser';
import Fuse from 'fuse.js';
import { buildSchema, graphqlSync, parse, print } from 'graphql';
import hljs from 'highlight.js';
import { Liquid } from 'liquidjs';
import { compile, evaluate, unit } from 'mathjs';
import nunjucks from 'nunjucks';
import postcss from 'postcss';
import * as yup from 'yup';

const $ = cheerio.load('<ul><li class="a">one</li><li>two</li></ul>');
const xmlParser = new XMLParser({ ignoreAttributes: false, tagValueProcessor: (_name, value) => value.toUpperCase() });
const fuse = new Fuse([{ title: 'Old Man' }, { title: 'The Lock Artist' }], { keys: ['title'] });
const schema = buildSchema('type Query { hello(name: String!): String }');
const highlighter = hljs.newInstance();
highlighter.registerLanguage('tiny', () => ({ keywords: 'if else', contains: [hljs.NUMBER_MODE] }));
const liquid = new Liquid();
liquid.registerFilter('twice', (text) => text + text);
const liquidTemplate = liquid.parse('{% for x in xs %}{{ x | upcase | twice }}{% endfor %}');
const formula = compile('sqrt(a^2 + b^2)');
const distance = unit('5 km');
const environment = new nunjucks.Environment().addFilter('shout', (text) => `${text}!`);
const nunjucksTemplate = nunjucks.compile('{% for x in xs %}{{ x | shout }}{% endfor %}', environment);
const processor = postcss([
  { postcssPlugin: 'red', Declaration: { color: (declaration) => void (declaration.value = 'red') } },
]);
const stylesheet = postcss.parse('a { color: blue }');
const yupSchema = yup.object({ age: yup.number().required().min(18), name: yup.string().default('anon') });

export const blocks = {
  'cheerio, imported': () => cheerio.load('<p>hi</p>')('p').text(),
  'cheerio, a document': () => [$('li.a').text(), $('li').length, $.html()],
  'fast-xml-parser, imported': () => new XMLParser().parse('<a><b>1</b></a>'),
  'fast-xml-parser, a configured parser': () => xmlParser.parse('<a x="1">text</a>'),
  'fuse.js, imported': () => new Fuse(['apple', 'pear']).search('aple'),
  'fuse.js, an index': () => fuse.search('lock'),
  'graphql, imported': () => print(parse('{ a }')),
  'graphql, a schema': () =>
    graphqlSync({ schema, source: '{ hello(name: "Al") }', rootValue: { hello: ({ name }) => name } }),
  'highlight.js, imported': () => hljs.highlight('let a = 1', { language: 'js' }).value,
  'highlight.js, an instance': () => highlighter.highlight('if 1', { language: 'tiny' }).value,
  'liquidjs, imported': () => new Liquid().parseAndRender('{{ a | plus: 1 }}', { a: 1 }),
  'liquidjs, a template': () => liquid.renderSync(liquidTemplate, { xs: ['a', 'b'] }),
  'mathjs, imported': () => evaluate('2 ^ 10'),
  'mathjs, a formula and a unit': () => [formula.evaluate({ a: 3, b: 4 }), distance.toNumber('m')],
  'nunjucks, imported': () => nunjucks.renderString('{{ a }}', { a: '<' }),
  'nunjucks, a template': () => nunjucksTemplate.render({ xs: [1, 2] }),
  'postcss, imported': () => postcss.parse('a{b:c}').first.selector,
  'postcss, a processor and a tree': () => [
    processor.process(stylesheet, { from: undefined }).css,
    stylesheet.first.selector,
  ],
  'yup, imported': () => yup.string().email().isValidSync('a@example.com'),
  'yup, a schema': () => [yupSchema.validateSync({ age: '20' }), yupSchema.isValidSync({ age: 3 })],
};
