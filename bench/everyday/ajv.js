import Ajv from 'ajv';

const validate = new Ajv().compile({
  type: 'object',
  properties: {
    name: { type: 'string', minLength: 2, pattern: '^[\\w ]+$' },
    age: { type: 'integer', minimum: 18 },
    tags: { type: 'array', items: { type: 'string' }, uniqueItems: true },
  },
  required: ['name', 'age'],
});

export const work = (n) => validate({ name: `user ${n}`, age: n % 60, tags: ['a', 'b'] }) || validate.errors[0].message;
