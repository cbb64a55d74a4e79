/**
 * A tape is a snapshot of values, as a flat list: primitives stand for themselves, and small negative numbers are the
 * operations below. Each object appears first as an empty shell, which takes the next id, and is filled by later
 * records. So cycles need no special care, and neither side recurses into the data.
 */
export type Tape = unknown[];

export const Op = {
  // Values
  /** A number that could be taken for an operation. */
  Number: -1,
  /** id */
  Seen: -2,
  /** The place in the ledger of a value that the other side already has. */
  Known: -3,
  Object: -4,
  /** prototype */
  Instance: -5,
  Array: -6,
  /** A long string, or something that the transport itself copies or shares, such as an `ArrayBuffer`. */
  Raw: -7,
  /** maker, count, arguments */
  Make: -8,

  /** shape, values: a whole plain object that holds only primitives, as most rows do. */
  Leaf: -9,
  /** The id, on the tape that the other side keeps, of one of its values. */
  Kept: -10,

  // Records
  /** value */
  Root: -11,
  /** id, shape, values */
  Row: -12,
  /** id, count, values: an array's elements, a set's members, or a map's keys and values in turn. */
  Items: -13,
  /** step, count, arguments */
  Step: -14,
} as const;

/** A shape is a list of keys. It is written as its number; or, the first time, as this, a count and the keys. */
export const NEW_SHAPE = -1;

export const looksLikeOp = (value: number): boolean => value <= Op.Number && value >= Op.Step;

export const Attribute = { Writable: 1, Enumerable: 2, Configurable: 4 } as const;

export const attributesOf = ({ writable, enumerable, configurable }: PropertyDescriptor): number =>
  (writable ? Attribute.Writable : 0) |
  (enumerable ? Attribute.Enumerable : 0) |
  (configurable ? Attribute.Configurable : 0);

export const descriptorOf = (bits: number): PropertyDescriptor => ({
  enumerable: (bits & Attribute.Enumerable) !== 0,
  configurable: (bits & Attribute.Configurable) !== 0,
});

export const dataDescriptor = (bits: number, value: unknown): PropertyDescriptor => ({
  ...descriptorOf(bits),
  writable: (bits & Attribute.Writable) !== 0,
  value,
});

type PropertyPart = 'key' | 'value' | 'get' | 'set';

/** From one value to the next. A string is a property's name, and `null` stands for the prototype. */
export type Step =
  | string
  | null
  | { name?: string; symbol?: string | undefined; part: PropertyPart }
  /** A variable that a function has captured, `depth` scopes out or further. */
  | { variable: string; depth?: number }
  /** A map's value for this key. */
  | { item: string }
  /** By its place among a collection's keys and values, or among an object's private fields. */
  | { entry: number }
  | { field: number }
  /** What a weak map, given by its locator, has for this object. */
  | { weakMap: string }
  /** A bound function's receiver, or a proxy's target. */
  | { inner: true };

export function stepToProperty(key: string | symbol, part: PropertyPart): Step {
  if (typeof key === 'symbol') return { symbol: key.description, part };
  return part === 'value' ? key : { name: key, part };
}

/** The way to a value that each side loads for itself. It crosses as JSON. */
export interface Locator {
  /** A `'recipe'` is a list of modules, as JSON, that are loaded in that order. */
  from: 'global' | 'intrinsic' | 'own' | 'builtin' | 'require' | 'import' | 'recipe';
  module: string;
  /** The package's first module, which must be loaded before any other, in case they form a cycle. */
  entry?: Locator | undefined;
  steps: Step[];
}

/** Samples through which the prototypes that no global names can be reached. */
export const intrinsics = (): object => ({
  generator: function* () {},
  async: async function () {},
  asyncGenerator: async function* () {},
  iterator: [].values(),
});

/** The first line of a function's recipe, as JSON. Its factory's code follows. */
export interface RecipeHead {
  kind: 'function' | 'arrow' | 'method' | 'class';
  script: string;
  line: number;
  column: number;
  /** Set if the function uses `import`. */
  file?: string | undefined;
  derived?: boolean | undefined;
}
