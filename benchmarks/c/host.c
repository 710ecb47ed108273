/* Feeds many rows to an export, and keeps each status, prediction, innovation and theta. */
#include "model.h"

int state_size(void)
{
    return (int)sizeof(model_state);
}

void run(model_state *s, const REAL *row, REAL *out, int rows, bool learn)
{
    for (int i = 0; i < rows; i++, row += MODEL_COLUMNS, out += 3 + MODEL_N) {
        out[1] = model_predict(s, row);
        out[0] = (REAL)model_step(s, row, learn, &out[2]);
        model_theta(s, &out[3]);
    }
}
