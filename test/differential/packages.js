// Real packages, each used through its import and through objects that it made when this module loaded.
import { Parser } from 'acorn';
import Ajv from 'ajv';
import Big from 'big.js';
import { addDays, formatISO } from 'date-fns';
import dayjs from 'dayjs';
import Decimal from 'decimal.js';
import ejs from 'ejs';
import Handlebars from 'handlebars';
import Immutable from 'immutable';
import Joi from 'joi';
import * as jsYaml from 'js-yaml';
import _ from 'lodash';
import { curry, memoize, sortBy } from 'lodash-es';
import { LRUCache } from 'lru-cache';
import { DateTime, Duration } from 'luxon';
import MarkdownIt from 'markdown-it';
import { Marked, marked } from 'marked';
import { Minimatch, minimatch } from 'minimatch';
import moment from 'moment';
import Mustache from 'mustache';
import Papa from 'papaparse';
import semver from 'semver';
import validator from 'validator';
import YAML from 'yaml';
import { z } from 'zod';
import { throwing } from './compare.js';

const markdown = '# Title\n\nSome *text* with a [link](https://example.com) and www.example.org.\n\n- a\n- b\n';
const userSchema = {
  type: 'object',
  properties: { name: { type: 'string', minLength: 2 }, tags: { type: 'array', uniqueItems: true } },
  required: ['name'],
};

const shoutingParser = Parser.extend(
  (Base) =>
    class extends Base {
      parseIdent(liberal) {
        const node = super.parseIdent(liberal);
        node.name = node.name.toUpperCase();
        return node;
      }
    },
);
const ajv = new Ajv({ allErrors: true });
const validate = ajv.compile(userSchema);
const big = new Big('0.1');
const day = dayjs('2020-01-31T12:00:00Z');
const Precise = Decimal.clone({ precision: 40 });
const third = new Decimal(1).div(3);
const ejsTemplate = ejs.compile('<% items.forEach((item) => { %><%= item %>,<% }) %>');
const handlebars = Handlebars.create();
handlebars.registerHelper('loud', (text) => text.toUpperCase());
const handlebarsTemplate = handlebars.compile('{{#each items}}{{loud this}} {{/each}}');
const plainTemplate = Handlebars.compile('Hi {{name}}');
const immutableMap = Immutable.fromJS({ a: [1, 2], b: { c: 3 } });
const Point = Immutable.Record({ x: 0, y: 0 });
const joiSchema = Joi.object({ age: Joi.number().min(18).required(), email: Joi.string().email() });
const joiFlag = Joi.boolean();
const lodashTemplate = _.template('hello <%= user %>');
const chain = _([3, 1, 2]).map((n) => n * 2);
const slowSquare = memoize((n) => n * n);
const add3 = curry((a, b, c) => a + b + c)(1);
const cache = new LRUCache({ max: 2, ttl: 3_600_000 });
cache.set('a', 1).set('b', 2);
const instant = DateTime.fromISO('2020-01-31T12:00:00', { zone: 'Europe/Paris' });
const markdownIt = new MarkdownIt({ linkify: true, typographer: true });
const customMarked = new Marked({ renderer: { heading: ({ text }) => `<b>${text}</b>` } });
const matcher = new Minimatch('src/**/*.{js,ts}');
const start = moment.utc('2020-01-31');
const writer = new Mustache.Writer();
const range = new semver.Range('^1.2.0');
const document = YAML.parseDocument('a: &x [1, 2] # note\nb: *x\n');
const zodSchema = z.object({
  name: z.string().min(2),
  tags: z.array(z.string().transform((tag) => tag.length)).default([]),
});

export const blocks = {
  'acorn, imported': () => Parser.parse('a + 1', { ecmaVersion: 2020 }),
  'acorn, an extended parser': () => shoutingParser.parse('a', { ecmaVersion: 2020 }).body[0].expression.name,
  'ajv, imported': () => new Ajv().validate(userSchema, { name: 'Al' }),
  'ajv, a compiled schema': () => [validate({ name: 'A', tags: [{}, {}] }), validate.errors],
  'ajv, an instance': () => ajv.validate({ type: 'number', maximum: 2 }, 3),
  'big.js, imported': () => new Big('0.2').plus('0.1').toString(),
  'big.js, a number': () => [big.times(3), big instanceof Big],
  'date-fns, imported': () => formatISO(addDays(new Date(2020, 0, 31), 1)),
  'dayjs, imported': () => dayjs('2020-01-31T12:00:00Z').add(1, 'month').toISOString(),
  'dayjs, a date': () => [day.add(1, 'day'), dayjs.isDayjs(day), day instanceof dayjs],
  'decimal.js, imported': () => Decimal.sqrt(2),
  'decimal.js, a number': () => third.times(3).plus(third).toString(),
  'decimal.js, a cloned constructor': () => Precise.ln(new Precise(1).div(7)).toString(),
  'ejs, imported': () => ejs.render('<%= a %>', { a: '<b>' }),
  'ejs, a template': () => ejsTemplate({ items: ['<', 'b'] }),
  'handlebars, imported': () => Handlebars.compile('{{a}}')({ a: '<' }),
  'handlebars, a template': () => plainTemplate({ name: 'Al' }),
  'handlebars, a template with helpers': () => handlebarsTemplate({ items: ['a', 'b'] }),
  'immutable, imported': () => Immutable.List([1, 2]).push(3).toJS(),
  'immutable, a map': () => [
    immutableMap.setIn(['b', 'c'], 4).toJS(),
    immutableMap.get('z', 'none'),
    Immutable.isMap(immutableMap),
  ],
  'immutable, a record type': () => new Point({ x: 1 }).set('y', 2).toJS(),
  'joi, imported': () => Joi.number().validate('3').value,
  'joi, a schema': () => joiSchema.validate({ age: 3, email: 'x' }, { abortEarly: false }).error.details,
  'joi, a schema that the package keeps': () => joiFlag.validate('true'),
  'js-yaml, imported': () => jsYaml.load('a: [1, 2]\nb: x'),
  'js-yaml, an error': throwing(() => jsYaml.load('a: [1')),
  'lodash, imported': () => _.groupBy([1.1, 1.2, 2.1], Math.floor),
  'lodash, a template': () => lodashTemplate({ user: 'Al' }),
  'lodash, a chain': () => chain.sort().value(),
  'lodash-es, imported': () => sortBy([{ n: 2 }, { n: 1 }], 'n'),
  'lodash-es, made functions': () => [slowSquare(4), slowSquare.cache.get(4), add3(curry.placeholder, 3)(2)],
  'lru-cache, imported': () => new LRUCache({ max: 1 }).set('a', 1).get('a'),
  'lru-cache, a cache': () => [cache.get('a'), [...cache.set('c', 3).keys()], cache instanceof LRUCache],
  'luxon, imported': () => Duration.fromObject({ hours: 2 }).as('minutes'),
  'luxon, a date': () => [instant.plus({ months: 6 }).toISO(), instant.toFormat('cccc'), DateTime.isDateTime(instant)],
  'markdown-it, imported': () => new MarkdownIt().render(markdown),
  'markdown-it, a configured parser': () => [markdownIt.render(markdown), markdownIt.parse('*a*', {})],
  'marked, imported': () => marked.parse(markdown),
  'marked, a configured parser': () => customMarked.parse(markdown),
  'minimatch, imported': () => minimatch('a/b.js', '**/*.js'),
  'minimatch, a pattern': () => [matcher.match('src/a/b/c.ts'), matcher.match('lib/c.ts')],
  'moment, imported': () => moment.utc('2020-01-31').add(1, 'month').format(),
  'moment, a date': () => [start.clone().add(1, 'month').format('LL'), moment.isMoment(start)],
  'mustache, imported': () => Mustache.render('{{#a}}{{.}}{{/a}}', { a: [1, 2] }),
  'mustache, a writer': () => writer.render('{{a}}', { a: '<' }),
  'papaparse, imported': () => Papa.parse('a,b\n1,2', { header: true }).data,
  'semver, imported': () => semver.parse('1.2.3-beta.1'),
  'semver, a range': () => [range.test('1.9.0'), semver.satisfies('2.0.0', range)],
  'validator, imported': () => [validator.isEmail('a@example.com'), validator.isURL('nope')],
  'yaml, imported': () => YAML.parse('a: 1'),
  'yaml, a document': () => [document.toJS(), String(document), YAML.isMap(document.contents)],
  'zod, imported': () => z.coerce.number().parse('4'),
  'zod, an error': throwing(() => z.object({ a: z.boolean() }).parse({})),
  'zod, a schema': () => [
    zodSchema.parse({ name: 'Al', tags: ['abc'] }),
    zodSchema.safeParse({ name: 1 }).error.issues,
  ],
};
