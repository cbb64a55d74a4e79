import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
// The test writes this file, from docs/recipes.md.
import { AppModule } from './app.module.js';
import { QuotesController, QuotesService } from './quotes.controller.js';

@Module({ imports: [AppModule], controllers: [QuotesController], providers: [QuotesService] })
class RootModule {}

const app = await NestFactory.create(RootModule);
await app.listen(0, '127.0.0.1');
console.log(`Listening on ${await app.getUrl()}`);
