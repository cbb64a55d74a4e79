// Corners of the language, in the manner of language.js.
import { inherits } from 'node:util';
import { createElement, isValidElement } from 'react';
import { throwing } from './compare.js';

function Point() {}
function OldError(message) {
  Error.captureStackTrace(this);
  this.message = message;
}
inherits(OldError, Error);

const step = () => 'the outer step';
const countDown = function step(n) {
  return () => (n > 0 ? step(n - 1)() : 'done');
};
const withoutVariables = (function again() {
  return () => typeof again;
})();

class Box {
  width = 2;
  height = 3;
}
const box = new Box();

class Twins {
  static #of = 'the class';
  static who() {
    return super.toString === Object.prototype.toString ? 'an instance' : Twins.#of;
  }
  who() {
    return super.toString === Object.prototype.toString ? 'an instance' : Twins.#of;
  }
}

class Returning {
  constructor(value) {
    return value;
  }
}
class Callable extends Returning {
  constructor() {
    super(() => this.label);
    this.label = 'itself';
  }
}
const callable = new Callable();

class Page extends ArrayBuffer {
  get kilobytes() {
    return this.byteLength / 1024;
  }
}
const page = Object.assign(new Page(2048), { title: 'first' });
class Task extends Promise {}
const task = Object.assign(Task.resolve(1), { label: 'settled' });

const stretchy = new ArrayBuffer(4, { maxByteLength: 16 });
const [tracking, fixed] = [new Uint8Array(stretchy), new Uint8Array(stretchy, 0, 4)];
const full = new ArrayBuffer(4, { maxByteLength: 4 });
const trackingFull = new DataView(full);

const FIXED = 1;
const assignToConstant = () => (FIXED += 1); // eslint-disable-line no-const-assign

const { Tagged, First, Second } = (() => {
  const TAG = Symbol('tag');
  class Tagged extends Box {
    [TAG] = ['tagged'];
    plain = 1;
  }
  let lastId = 0;
  class First {
    id = ++lastId;
  }
  class Second extends Box {
    id = ++lastId;
  }
  return { Tagged, First, Second };
})();

const sizeOfMap = Object.getOwnPropertyDescriptor(Map.prototype, 'size').get;
const tagOfView = Object.getOwnPropertyDescriptor(Object.getPrototypeOf(Int8Array.prototype), Symbol.toStringTag).get;
const element = createElement('p', { id: 'a' }, createElement('b', { key: 1 }, 'text'));
const form = new FormData();
form.append('name', 'Al');

export const blocks = {
  'an instance of a function without methods': () => new Point(),
  'an error made with util.inherits': throwing(() => {
    throw new OldError('old');
  }),
  'the name of a function expression around the block': countDown(2),
  'that name, where the function has no variables': withoutVariables,
  'an outer variable of that name': () => step(),
  'a method that the block adds to a prototype': () => {
    Box.prototype.area = function () {
      return this.width * this.height;
    };
    return box.area();
  },
  'a getter that the block adds to a prototype': () => {
    const get = function () {
      return this.width + this.height;
    };
    Object.defineProperty(Box.prototype, 'sum', { get, configurable: true });
    return box.sum;
  },
  'a static and an instance method with one text': () => [Twins.who(), new Twins().who()],
  'an arrow that is its own this': () => callable(),
  "a buffer's subclass and properties": () => [page.kilobytes, page.title, page instanceof Page],
  "a promise's subclass and properties": async () => [task instanceof Task, task.label, await task],
  'views of a resizable buffer': () => {
    stretchy.resize(8);
    full.resize(2);
    const lengths = [tracking.length, fixed.length, trackingFull.byteLength];
    stretchy.resize(4);
    full.resize(4);
    return lengths;
  },
  'a helper that assigns to a constant': throwing(() => assignToConstant()),
  'a field under a constant symbol': () => Reflect.ownKeys(new Tagged()).map(String),
  'classes without methods that share a variable': () => new Second().id - new First().id,
  "a built-in's getters": () => [sizeOfMap.call(new Map([[1, 2]])), tagOfView.call(new Int8Array())],
  'a React element in development mode': () => [isValidElement(element), element.props.children.props.children],
  FormData: () => [...form],
};
