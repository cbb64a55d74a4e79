// Real packages, each with a setting that is made in its documented way, and a block whose answer that setting changes.
// A case is a function, so that a program loads only the packages that it tries.
// immutable, js-yaml, lru-cache, semver, validator and yaml take options only for one call or one instance.
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

export const cases = {
  async acorn() {
    const { defaultOptions, parse } = await import('acorn');
    return {
      configure: () => (defaultOptions.ranges = true),
      block: () => parse('a', { ecmaVersion: 2020 }).range,
    };
  },
  async ajv() {
    const { default: Ajv } = await import('ajv');
    const ajv = new Ajv({ strict: false, logger: false });
    return {
      configure: () => ajv.addFormat('even', { type: 'number', validate: (n) => n % 2 === 0 }),
      block: () => ajv.validate({ type: 'number', format: 'even' }, 3),
    };
  },
  async 'big.js'() {
    const { default: Big } = await import('big.js');
    return { configure: () => Object.assign(Big, { DP: 3, RM: 0 }), block: () => new Big(2).div(3).toString() };
  },
  async cheerio() {
    const { load } = await import('cheerio');
    const $ = load('<p>a</p>');
    return {
      configure: () =>
        ($.prototype.shout = function () {
          return this.text().toUpperCase();
        }),
      block: () => $('p').shout?.(),
    };
  },
  async 'date-fns'() {
    const [{ format, setDefaultOptions }, { de }] = await Promise.all([
      import('date-fns'),
      import('date-fns/locale/de'),
    ]);
    return { configure: () => setDefaultOptions({ locale: de }), block: () => format(new Date(2020, 2, 1), 'MMMM') };
  },
  async 'dayjs, a plugin'() {
    const { default: dayjs } = await import('dayjs');
    return {
      configure: () => dayjs.extend(require('dayjs/plugin/advancedFormat')).extend(require('dayjs/plugin/utc')),
      block: () => [dayjs('2020-05-01').format('Q Do'), dayjs.utc?.(0).format()],
    };
  },
  async 'dayjs, a locale'() {
    const { default: dayjs } = await import('dayjs');
    return {
      configure: () => (require('dayjs/locale/de'), dayjs.locale('de')),
      block: () => dayjs('2020-03-01').format('MMMM'),
    };
  },
  async 'decimal.js'() {
    const { default: Decimal } = await import('decimal.js');
    return {
      configure: () => Decimal.set({ precision: 5, rounding: 1 }),
      block: () => new Decimal(2).div(3).toString(),
    };
  },
  async ejs() {
    const { default: ejs } = await import('ejs');
    return { configure: () => (ejs.delimiter = '?'), block: () => ejs.render('<?= 1 + 1 ?>') };
  },
  async 'fast-xml-parser'() {
    const { XMLParser } = await import('fast-xml-parser');
    const parser = new XMLParser();
    return { configure: () => parser.addEntity('shop', 'Tea Ltd'), block: () => parser.parse('<a>&shop;</a>') };
  },
  async 'fuse.js'() {
    const { default: Fuse } = await import('fuse.js');
    class MatchAll {
      static condition = (pattern) => pattern === '*';
      searchIn = () => ({ isMatch: true, score: 0 });
    }
    return { configure: () => Fuse.use(MatchAll), block: () => new Fuse(['apple', 'pear']).search('*').length };
  },
  async graphql() {
    const { buildSchema, GraphQLString, graphqlSync } = await import('graphql');
    return {
      configure: () => (GraphQLString.serialize = (value) => String(value).trim()),
      block: () =>
        graphqlSync({ schema: buildSchema('type Query { a: String }'), source: '{ a }', rootValue: { a: ' x ' } }).data
          .a,
    };
  },
  async handlebars() {
    const { default: Handlebars } = await import('handlebars');
    const mark = '!';
    return {
      configure() {
        Handlebars.registerHelper('name', () => `helper${mark}`);
        Handlebars.registerPartial('footer', 'bye {{name}}');
      },
      block: () => Handlebars.compile('{{name}} {{#> footer}}none{{/footer}}')({ name: 'data' }),
    };
  },
  async 'highlight.js'() {
    const { default: hljs } = await import('highlight.js');
    return {
      configure() {
        hljs.configure({ classPrefix: 'code-' });
        hljs.registerAliases('script', { languageName: 'javascript' });
      },
      block: () => [hljs.highlight('let a', { language: 'js' }).value, hljs.getLanguage('script')?.name],
    };
  },
  async i18next() {
    const { default: i18next } = await import('i18next');
    const resources = { de: { translation: { hello: 'Hallo {{name}}', cat_one: 'Katze', cat_other: 'Katzen' } } };
    return {
      configure: () => i18next.init({ lng: 'de', resources, showSupportNotice: false }),
      block: () => [i18next.t('hello', { name: 'Al' }), i18next.t('cat', { count: 2 })],
    };
  },
  async joi() {
    let { default: Joi } = await import('joi');
    return {
      configure: () => (Joi = Joi.defaults((schema) => schema.required())),
      block: () => Joi.string().validate(undefined).error?.message,
    };
  },
  async liquidjs() {
    const { defaultOptions, Liquid } = await import('liquidjs');
    return {
      configure: () => (defaultOptions.globals = { site: 'shop' }),
      block: () => new Liquid().parseAndRenderSync('{{ site }}'),
    };
  },
  async lodash() {
    const { default: _ } = await import('lodash');
    return {
      configure() {
        _.templateSettings.interpolate = /{{([\s\S]+?)}}/g;
        _.mixin({ twice: (n) => 2 * n });
      },
      block: () => [_.template('{{ a }}')({ a: 1 }), _.twice?.(2), _(3).twice?.().value()],
    };
  },
  async 'lodash-es'() {
    const { template, templateSettings } = await import('lodash-es');
    return {
      configure: () => (templateSettings.interpolate = /{{([\s\S]+?)}}/g),
      block: () => template('{{ a }}')({ a: 1 }),
    };
  },
  async luxon() {
    const { DateTime, Settings } = await import('luxon');
    return {
      configure: () => Object.assign(Settings, { defaultZone: 'Asia/Tokyo', defaultLocale: 'fr', now: () => 1e12 }),
      block: () => [DateTime.fromMillis(0).toFormat('cccc HH:mm'), DateTime.now().year < 2002],
    };
  },
  async 'markdown-it'() {
    const { default: MarkdownIt } = await import('markdown-it');
    const markdown = new MarkdownIt();
    return {
      configure: () => markdown.use((it) => (it.renderer.rules.em_open = () => '<em class="a">')).disable('link'),
      block: () => markdown.render('*a* [b](c)'),
    };
  },
  async marked() {
    const { marked } = await import('marked');
    return {
      configure: () => marked.use({ breaks: true, renderer: { html: () => '' } }),
      block: () => marked.parse('a\nb <img src=x onerror=alert(1)>'),
    };
  },
  async mathjs() {
    const { createUnit, evaluate, unit } = await import('mathjs');
    return {
      configure: () => createUnit('furlong', '220 yards'),
      block() {
        try {
          return [unit('2 furlong').toNumber('m'), evaluate('1 + 2')];
        } catch (error) {
          return error.message;
        }
      },
    };
  },
  async minimatch() {
    let { minimatch } = await import('minimatch');
    return { configure: () => (minimatch = minimatch.defaults({ dot: true })), block: () => minimatch('.a', '*') };
  },
  async moment() {
    const { default: moment } = await import('moment');
    return {
      configure() {
        moment.locale('fr');
        moment.relativeTimeThreshold('m', 5);
      },
      block: () => [moment.utc(0).format('LL'), moment.duration(10, 'minutes').humanize()],
    };
  },
  async mustache() {
    const { default: Mustache } = await import('mustache');
    return {
      configure: () => Object.assign(Mustache, { tags: ['<%', '%>'], escape: (text) => `[${text}]` }),
      block: () => Mustache.render('<% a %> {{a}}', { a: '<' }),
    };
  },
  async nunjucks() {
    const { default: nunjucks } = await import('nunjucks');
    return {
      configure: () => nunjucks.configure({ autoescape: false }).addGlobal('site', 'shop'),
      block: () => nunjucks.renderString('{{ a }} {{ site }}', { a: '<' }),
    };
  },
  async papaparse() {
    const { default: Papa } = await import('papaparse');
    return { configure: () => (Papa.DefaultDelimiter = ' '), block: () => Papa.parse('a b').data };
  },
  async postcss() {
    const { default: postcss } = await import('postcss');
    const processor = postcss();
    const plugin = { postcssPlugin: 'red', Declaration: (declaration) => void (declaration.value = 'red') };
    return {
      configure: () => processor.use(plugin),
      block: () => processor.process('a{b:c}', { from: undefined }).css,
    };
  },
  async 'sanitize-html'() {
    const { default: sanitizeHtml } = await import('sanitize-html');
    return {
      configure: () => (sanitizeHtml.defaults.allowedTags = ['p']),
      block: () => sanitizeHtml('<p><b>a</b></p>'),
    };
  },
  async yup() {
    const yup = await import('yup');
    return {
      configure() {
        yup.setLocale({ number: { min: ({ min }) => `at least ${min}` } });
        yup.addMethod(yup.string, 'loud', function () {
          return this.uppercase();
        });
      },
      block: () => Promise.all([yup.number().min(3).validate(1).catch(String), yup.string().loud?.().cast('a')]),
    };
  },
  async zod() {
    const { z } = await import('zod');
    const schema = z.object({ name: z.string() });
    return {
      configure: () => z.config(z.locales.de()),
      block: () => [schema, z.number()].map((each) => each.safeParse(null).error.issues[0].message),
    };
  },
};
