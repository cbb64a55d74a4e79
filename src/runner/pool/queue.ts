export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** First in, first out, and any member can leave at no cost. */
export class Queue<T extends Linked<T>> {
  size = 0;
  first: T | undefined;
  last: T | undefined;

  push(item: T): void {
    item.previous = this.last;
    if (this.last) this.last.next = item;
    else this.first = item;
    this.last = item;
    this.size++;
  }

  remove(item: T): T {
    if (item.previous) item.previous.next = item.next;
    else this.first = item.next;
    if (item.next) item.next.previous = item.previous;
    else this.last = item.previous;
    item.previous = item.next = undefined;
    this.size--;
    return item;
  }
}
