import { work as priceBasket } from './helpers.js';

class Shop {
  name = 'corner shop';

  work(n) {
    return `${this.name}: ${priceBasket(n)}`;
  }

  guarded(timeout, n) {
    return timeout(5, () => this.work(n));
  }
}

const shop = new Shop();

export const work = (n) => shop.work(n);
export const guarded = (timeout, n) => shop.guarded(timeout, n);
