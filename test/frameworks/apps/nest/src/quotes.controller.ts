import { Body, Controller, Get, Injectable, Logger, Post, Query } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { timeout } from 'hardstop';
import { quote, spin } from './quotes.js';

@Injectable()
export class QuotesService {
  // As in most services, `this` leads to a logger and to a provider that holds sockets. The block uses neither.
  readonly logger = new Logger(QuotesService.name);
  constructor(readonly host: HttpAdapterHost) {}

  directly(body: unknown) {
    return quote(body);
  }

  inBlock(body: unknown) {
    return timeout(60, () => this.directly(body));
  }
}

@Controller()
export class QuotesController {
  private readonly turns = new BigInt64Array(new SharedArrayBuffer(8));
  constructor(private readonly quotes: QuotesService) {}

  @Post('quote')
  quote(@Body() body: unknown, @Query('run') run: string) {
    return run === 'directly' ? this.quotes.directly(body) : this.quotes.inBlock(body);
  }

  @Post('spin')
  spin() {
    return timeout(1, () => spin(this.turns));
  }

  @Get('spin')
  countTurns() {
    return Number(Atomics.load(this.turns, 0));
  }
}
