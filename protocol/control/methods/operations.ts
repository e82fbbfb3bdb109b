export const operationMethods = {};
