// The one copy of the library that a thread holds. Every entry point, imported or required, takes its names from here.
import { ownNames } from '../base/made.ts';
import { hooked } from '../deadline/hooks.ts';
import * as testing from '../deadline/testing.ts';
import * as api from '../index.ts';
import { importMetaFor, viteImporterFor } from '../inspect/modules.ts';
import { borrowThreads } from '../runner/pool/borrowed.ts';
import { twinPool } from '../runner/pool/create-pool.ts';

// Plain objects, since a namespace's getters are hardstop's own code, which a block cannot copy.
export const core = { api: { ...api }, testing: { ...testing }, borrowed: { borrowThreads } };

Object.assign(ownNames, api, testing, { core, hooked, importMetaFor, twinPool, viteImporterFor });
