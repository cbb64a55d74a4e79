// Objects that depend on state which their package keeps out of sight, each made when the case is.
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

async function savedForm() {
  const { PDFDocument } = require('pdf-lib');
  const document = await PDFDocument.create({ updateMetadata: false });
  const field = document.getForm().createTextField('customer');
  field.setText('Al');
  field.addToPage(document.addPage());
  return PDFDocument.load(await document.save(), { updateMetadata: false });
}

export const cases = {
  async arktype() {
    const { type } = await import('arktype');
    const even = type('number').narrow((n, context) => n % 2 === 0 || context.mustBe('even'));
    const user = type({ age: even });
    return { block: () => [user({ age: 2 }), user({ age: 3 }).summary] };
  },
  async handlebars() {
    const handlebars = require('handlebars').create();
    const template = handlebars.compile('{{a}}');
    return { block: () => [template({ a: 1 }), typeof handlebars.registerHelper] };
  },
  async mongoose() {
    const mongoose = require('mongoose');
    const Cart = mongoose.model('Cart', new mongoose.Schema({ owner: String, items: [String] }));
    return {
      async block() {
        const cart = new Cart({ _id: 'a'.repeat(24), owner: 'Al' });
        cart.items.push('tea');
        return JSON.stringify(cart);
      },
    };
  },
  async 'pdf-lib'() {
    const document = await savedForm();
    return {
      block: () =>
        document
          .getForm()
          .getFields()
          .map((field) => [field.getName(), field.getText()]),
    };
  },
  async shiki() {
    const { createHighlighter } = await import('shiki');
    const { createJavaScriptRegexEngine } = await import('shiki/engine/javascript');
    const highlighter = await createHighlighter({
      themes: ['nord'],
      langs: ['json'],
      engine: createJavaScriptRegexEngine(),
    });
    return { block: () => highlighter.codeToHtml('{"a": 1}', { lang: 'json', theme: 'nord' }) };
  },
  async vue() {
    const { computed, effect, reactive } = require('vue');
    const cart = reactive({ count: 1, total: 0 });
    const double = computed(() => 2 * cart.total);
    effect(() => (cart.total = 3 * cart.count));
    return {
      block() {
        const { count } = cart;
        cart.count = 5;
        const seen = [cart.total, double.value];
        cart.count = count;
        return seen;
      },
    };
  },
};

export { savedForm };
