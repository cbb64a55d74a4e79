import Handlebars from 'handlebars';

const template = Handlebars.compile('<h1>{{title}}</h1>{{#each items}}<li>{{this}}</li>{{/each}}');

export const work = (n) => template({ title: `List <${n}>`, items: ['a', 'b', n] });
