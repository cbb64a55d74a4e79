// A dozen small functions and a class, as an application's own code might have them.
const RATES = { standard: 0.2, reduced: 0.05, none: 0 };
const CATALOGUE = [
  { name: 'green tea', cents: 350, rate: 'reduced' },
  { name: 'tea pot', cents: 2400, rate: 'standard' },
  { name: 'recipe book', cents: 1250, rate: 'none' },
];

const clamp = (n, low, high) => Math.min(Math.max(n, low), high);
const sum = (numbers) => numbers.reduce((total, n) => total + n, 0);
const capitalise = (word) => word[0].toUpperCase() + word.slice(1);
const titleOf = (name) => name.split(' ').map(capitalise).join(' ');
const productAt = (n) => CATALOGUE[n % CATALOGUE.length];
const discountFor = (count) => clamp(count - 2, 0, 5) / 100;
const taxOn = (cents, rate) => Math.round(cents * RATES[rate]);
const netOf = ({ cents }, count) => Math.round(cents * count * (1 - discountFor(count)));
const grossOf = (product, count) => netOf(product, count) + taxOn(netOf(product, count), product.rate);
const money = (cents) => `${Math.floor(cents / 100)}.${String(cents % 100).padStart(2, '0')}`;
const describe = ({ product, count }) => `${count} × ${titleOf(product.name)}`;

class Basket {
  lines = [];

  add(product, count) {
    this.lines.push({ product, count });
    return this;
  }

  get total() {
    return sum(this.lines.map(({ product, count }) => grossOf(product, count)));
  }

  toString() {
    return `${this.lines.map(describe).join(', ')}: ${money(this.total)}`;
  }
}

export const work = (n) => String(new Basket().add(productAt(n), 1 + (n % 9)).add(productAt(n + 1), 2));
